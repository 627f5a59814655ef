"""Safeguarded Newton ascent, which judges convergence by the step in standard errors."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, variance_components
from glmmbin.errors import FitError
from glmmbin.optimise.evaluation import Evaluation

# The second argument is the error that the score may have, in standard errors.
Objective = Callable[[Array, float], Evaluation]
Recorder = Callable[[Array, float, float], None]

LARGEST_THETA = 20.0  # twenty times a large effect: the variance is running to infinity
FLATTEST = 1e-10  # a curvature that stands for zero: it gives a standard error of 100,000
SADDLE = -1e-4  # a curvature that is upward by more than rounding
SLIVER = 1e-3
DIFFERENCED = 1e-6  # the error, in standard errors, of a score that is to be differenced
STEEPEST = 1e6  # a curvature whose rounding is as small as the flattest that is told from zero


class Optimum(NamedTuple):
    params: Array  # after the last step, which is too small to need evaluating
    llf: float
    evaluated_at: Array  # before that step
    point: Evaluation
    converged: bool


@lru_cache(maxsize=1)  # a step, a test for a saddle and a covariance all ask of one matrix
def _unscaled_spectrum(matrix: bytes, size: int) -> tuple[Array, Array, Array]:
    values, vectors = np.linalg.eigh(np.frombuffer(matrix).reshape(size, size))
    floor = max(1e-15 * np.abs(values).max(initial=0), FLATTEST)
    return values, np.maximum(np.abs(values), floor), vectors


def _spectrum(information: Array) -> tuple[Array, Array, Array]:
    """Curvatures as they are and made positive, along the conjugate unit vectors returned last.

    The vectors are eigenvectors, once any parameter that the data pin down is scaled to be no
    steeper than `STEEPEST`. Its rounding would otherwise swamp the curvatures of the others.
    """
    if np.abs(information).max(initial=0) <= STEEPEST:  # so it is finite, and needs no scales
        return _unscaled_spectrum(information.astype(float).tobytes(), len(information))
    information = np.nan_to_num(information)
    scales = np.maximum(np.abs(np.diag(information)) / STEEPEST, 1) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    positive = np.maximum(np.abs(values), 1e-15 * np.abs(values).max(initial=0))
    squares = scales**2 @ vectors**2
    vectors = scales[:, None] * vectors / np.sqrt(squares)
    return values / squares, np.maximum(positive / squares, FLATTEST), vectors


def invert(information: Array) -> Array:
    """The inverse, with each curvature taken as positive."""
    _, values, vectors = _spectrum(information)
    return (vectors / values) @ vectors.T


def positive(information: Array) -> Array:
    """The information, with each curvature taken as positive."""
    _, values, vectors = _spectrum(information)
    duals = np.linalg.inv(vectors)
    return (duals.T * values) @ duals


def upward_direction(information: Array) -> Array | None:
    """A direction in which the likelihood curves up, if the point is a saddle.

    Its length is 1, or less where the curve is so steep that a fifth of that would be a leap.
    """
    values, _, vectors = _spectrum(information)
    if not len(values) or not values[0] < SADDLE:
        return None
    return vectors[:, 0] * min(1, 50 / np.sqrt(-values[0]))


def ascent(information: Array, score: Array, radius: float = 1.0) -> tuple[Array, float]:
    """Newton's step, kept within `radius` along each principal axis; and its full size in SEs."""
    _, values, vectors = _spectrum(information)
    along = vectors.T @ score
    return vectors @ np.clip(along / values, -radius, radius), float(
        np.sqrt(along**2 @ (1 / values))
    )


def distance(design: Design, params: Array, point: Evaluation) -> float:
    """The largest Newton step of any reported estimate, in its own standard errors."""
    rows = variance_components.sensitivity(design, params, invert(point.information))
    return float(np.abs(rows @ point.score).max(initial=0))


def runs_away(theta: Array) -> bool:
    return bool(np.abs(theta).max(initial=0) > LARGEST_THETA)


def is_finite(point: Evaluation) -> bool:
    return bool(np.isfinite(point.llf + point.score.sum() + point.information.sum()))


def _secant(metric: Array, pairs: list[tuple[Array, Array]]) -> Array:
    """BFGS updates of a stand-in for the information, from recent steps and changes of score."""
    metric = positive(metric)
    for step, drop in pairs:
        image = metric @ step
        if step @ drop > 1e-8 * np.linalg.norm(step) * np.linalg.norm(drop):
            metric = metric + np.outer(drop, drop) / (step @ drop)
            metric -= np.outer(image, image) / (step @ image)
    return metric


def maximise(
    objective: Objective,
    start: Array,
    tolerance: float,
    max_iter: int,
    record: Recorder = lambda *_: None,
    *,
    quasi: bool = False,
    theta: slice = slice(0),
    slight: Callable[[Array], bool] = lambda _: False,
    near: float = 0.0,
) -> Optimum:
    """The maximum by Newton's method; with `quasi`, by BFGS from a stand-in for the information.

    Where that leads nowhere, the score is differenced instead.
    A step that is `slight` leaves the information as it is, and may be the last at half an SE.
    Within `near` SEs it gives up at the first step that fails, as a rough objective's will;
    and within five times that, at the second.
    """
    params, precision, radius = start, 1.0 if quasi else tolerance, 1.0
    point = objective(params, precision)
    if not is_finite(point):
        raise FitError(
            "the likelihood is zero or undefined at the starting values; "
            "check the offset and `start`, and the scale of the data"
        )
    pairs: list[tuple[Array, Array]] = []
    differenced = False
    for iteration in range(max_iter + 1):
        if differenced:
            metric = differenced_information(objective, params, point)
            point = objective(params, precision := tolerance)
        else:
            metric = _secant(point.information, pairs[-8:]) if quasi else point.information
        step, size = ascent(metric, point.score, radius)
        if size < tolerance < precision:
            point = objective(params, precision := tolerance)
            step, size = ascent(metric, point.score, radius)
        record(params, point.llf, size)
        at_rest = size < tolerance or (size < 0.5 and slight(step))
        upward = upward_direction(metric) if at_rest else None
        # A stand-in may be near singular, and its last step long for all that it seems small.
        last = 0 * step if quasi else step
        done = Optimum(
            params + last, point.llf + float(point.score @ last) / 2, params, point, True
        )
        if at_rest and upward is None:
            return done
        overshot = params * point.score < -0.5  # so the likelihood leads back
        if iteration == max_iter or runs_away(np.where(overshot, 0, params)[theta]):
            break
        if upward is not None:
            step = np.copysign(0.2, upward @ point.score) * upward
        precision = float(np.clip(0.05 * size, tolerance, 1))
        for length in 0.3 ** np.arange(1 if size < near else 2 if size < 5 * near else 9):
            trial = objective(params + length * step, precision)
            if is_finite(trial) and _improves(point, trial, metric, size):
                break
        else:
            point = objective(params, precision)  # leaves a stateful objective at `params`
            if at_rest:  # the upward curvature was rounding
                return done
            if differenced or not quasi:
                break
            differenced = True
            continue
        if length < 1:
            radius = max(length * np.abs(step).max(), 0.1)
        elif step @ step > 0.99 * radius**2:
            # A rise along one axis can hide a fall along the flat ones that the radius held back.
            further = ascent(metric, point.score, 2 * radius)[0] - step
            falls = further * trial.score
            too_far = falls.sum() < 0 or (falls[theta] < -0.5).any()
            radius = max(radius / 2, 0.1) if too_far else 2 * radius
        if iteration:  # the first score is rough, and the first step long
            pairs.append((length * step, point.score - trial.score))
        params, point = params + length * step, trial
    return Optimum(params, point.llf, params, point, False)


def _improves(point: Evaluation, trial: Evaluation, metric: Array, size: float) -> bool:
    """Is the trial better? Near the top errors hide the rise, so a falling score counts too."""
    if trial.llf > point.llf:
        return True
    close = trial.llf > point.llf - 0.1 - 1e-6 * abs(point.llf)
    return close and size < 3 and ascent(metric, trial.score)[1] < 0.7 * size


def differenced_information(
    objective: Objective, params: Array, point: Evaluation, one_sided: bool = False, known: int = 0
) -> Array:
    """The information by central differences of the score, where there is no formula for it.

    The steps go along the axes of the point's stand-in, and are a hundredth of a standard error.
    A score with all its digits can be differenced `one_sided`, over a small part of such a step.
    Among the first `known` parameters, the stand-in is taken to be exact.
    """
    _, values, axes = _spectrum(point.information[known:, known:])
    steps = np.pad(axes * 0.01 / np.sqrt(np.maximum(values, 100)), ((known, 0), (0, 0)))
    drops = np.empty(steps.shape)
    for step, drop in zip(steps.T, drops.T, strict=True):
        for remaining in reversed(range(8)):
            if one_sided:
                drop[:] = (
                    point.score - objective(params + SLIVER * step, DIFFERENCED).score
                ) / SLIVER
            else:
                below, above = (
                    objective(params + side * step, DIFFERENCED).score for side in (-1, 1)
                )
                drop[:] = (below - above) / 2
            # The stand-in can be far out: it is flat about a variance of zero, for one.
            factor = min(0.01 / np.sqrt(abs(step @ drop)), 1e-3 / np.linalg.norm(step))
            if not remaining or not abs(np.log(factor)) > np.log(5):
                break
            step *= factor
    products, duals, found = steps.T @ drops, np.linalg.inv(steps[known:]), point.information.copy()
    found[known:, known:] = duals.T @ ((products + products.T) / 2) @ duals
    found[:known, known:] = found[known:, :known].T[:] = drops[:known] @ duals
    return found


def hold_fixed(objective: Objective, params: Array, free: slice | np.ndarray) -> Objective:
    """The objective as a function of the `free` parameters, with the rest as in `params`."""

    def of_free(values: Array, precision: float) -> Evaluation:
        trial = params.copy()
        trial[free] = values
        point = objective(trial, precision)
        return Evaluation(point.llf, point.score[free], point.information[free][:, free])

    return of_free
