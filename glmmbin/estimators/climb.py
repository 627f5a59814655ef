"""The two ways up a `Likelihood`: on its surrogate, and by Monte Carlo.

They stay apart because they stop for different reasons: one when the step is negligible, and the
other when the step is lost in the noise that more draws cannot cheaply remove.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.estimators.estimate import Run
from glmmbin.likelihood.base import Likelihood, Refinement, sensitivity
from glmmbin.optimise import boundary, monte_carlo_error, newton, se_error

LARGE_ROWS = 30_000  # from which one evaluation costs more than the care that saves it
MAX_ROUNDS = 13  # of searching and refining; the ladder of node counts is about as long
STILL_HOLDS = 0.02  # a move in any parameter over which the nodes' error stays as it was measured
SLIGHT_ETA = 0.003  # of a large effect: a move of eta over which a row's curvature is the same
STRAIGHT = 0.007  # the share of an sd over which its likelihood is a parabola, however many levels
# The last Newton step may be this many SEs times the root of the levels, within these bounds: the
# more levels, the further the likelihood stays quadratic.
REACH, MIN_REACH, MAX_REACH = 0.005, 0.025, 0.4
AS_GOOD_AS_ZERO = 0.025  # SEs from zero, within which no sample could tell an sd's standard error
CREEPING = 0.1  # of an sd, in one step
UNREADABLE = 0.5  # noise in the standard errors, beyond which no distance in them can be believed


def _moves_no_row(design: Design, step: Array) -> bool:
    """Is a step too short to move any row's eta, as on a large table one of half an SE may be?"""
    if design.n_rows < LARGE_ROWS or design.extra.size or not design.is_linear:
        return False
    return design.largest_move(step) < SLIGHT_ETA


def search(
    run: Run,
    likelihood: Likelihood,
    stage: str,
    start: Array,
    tolerance: float,
    max_iter: int,
    near: float = 0.0,
) -> newton.Optimum:
    """The maximum of the surrogate as it stands, with each iteration recorded under `stage`."""
    design, quasi = run.design, likelihood.quasi
    return newton.maximise(
        likelihood.surrogate,
        start,
        tolerance,
        max_iter,
        partial(run.record, stage),
        quasi=quasi,
        theta=design.theta,
        slight=lambda step: not quasi and _moves_no_row(design, step),
        near=near,
    )


def restricted_start(run: Run, likelihood: Likelihood, max_iter: int) -> Array:
    """The ML estimate, with its sds raised about as much as REML will."""
    design = run.design
    params = search(Run(design, run.start), likelihood, "", run.start, 0.1, max_iter).params
    for term, place in zip(design.terms, design.term_params, strict=True):
        factor = 1 + min(design.n_fixed / (2 * term.n_levels), 0.3)
        params[place] *= np.where(term.structure.pivots >= 0, factor, 1)
    return design.off_the_boundary(params)


def with_refinement(
    likelihood: Likelihood, start: Array, tolerance: float, max_iter: int, run: Run | None = None
) -> tuple[newton.Optimum, Refinement]:
    """The maximum of the surrogate, refined until it is as good as exact there; and its error.

    A `run` wants the estimates: it approaches them roughly, so that nodes are added only near the
    top. Without one, only the height of the maximum must be precise.
    """
    error, measured_at, none = Refinement(), start + np.inf, np.empty((0, len(start)))
    first = len(run.history) if run else 0
    for number in range(MAX_ROUNDS):
        remaining = max(max_iter - (len(run.history) - first if run else 25 * number), 0)
        precision, most = max(tolerance, error.step / 10), min(remaining, 25)
        if approach := run and not number:
            size = run.design.n_rows
            precision, most = np.sqrt(size) / 100 if size > LARGE_ROWS else 0.1, min(remaining, 8)
        if run:
            found = search(
                run, likelihood, "quadrature", start, precision, most, 1.0 * (not number)
            )
        else:
            found = newton.maximise(
                likelihood.surrogate, start, precision, most, quasi=likelihood.quasi
            )
        if np.abs(found.params - measured_at).max(initial=0) < STILL_HOLDS:
            error = error._replace(raised=False)
        else:
            rows = sensitivity(likelihood, found.params, found.point) if run else none
            error, measured_at = likelihood.refine(rows), found.evaluated_at
        at_rest = found.converged or np.array_equal(found.params, start)
        if not approach and (not remaining or (at_rest and not error.raised)):
            break
        start = found.params
        if error.raised and error.gain is not None:
            step, length = newton.ascent(found.point.information, error.gain)
            start = start + step * (length < 2)
        if abs((gap := start - found.evaluated_at) @ found.point.information @ gap) < tolerance**2:
            start = found.evaluated_at  # where the likelihood may have kept its work
    return found, error


class SampledOptimum(NamedTuple):
    params: Array  # after the last step
    evaluated_at: Array
    rise: float  # of the log-likelihood, over that step
    covariance: Array
    error: float  # of the estimates, in standard errors
    se_error: float
    draws: int
    converged: bool
    dropped: Array  # how far each sd was put down to zero, in SEs; NaN for other parameters


def _is_straight(design: Design, params: Array, step: Array, se: Array, reach: float) -> bool:
    """Is the step under 1% of every sd? With many levels that is long in SEs, and yet safe."""
    coefficients, places = design.coefficients, [p for p in design.term_params if p.stop > p.start]
    short = (np.abs(step[coefficients]) < reach * se[coefficients]).all()
    slight = all(np.linalg.norm(step[p]) < STRAIGHT * np.linalg.norm(params[p]) for p in places)
    return bool(short and slight and not design.has_fields)


def _short_of_zero(design: Design, params: Array, step: Array) -> Array:
    """The step, cut short if it would carry an sd through zero and far up the other side."""
    theta, places = params[design.theta], 1 + design.pivots
    along, squares = (np.bincount(places, theta * own)[1:] for own in (step[design.theta], theta))
    fall = np.max(-along[squares > 0] / squares[squares > 0], initial=0)
    return step * (2 / 3 / fall if fall > 4 / 3 else 1)


def monte_carlo_newton(
    run: Run,
    likelihood: Likelihood,
    params: Array,
    draws: int,
    most: int,
    max_iter: int,
    dropped: Array | None = None,
) -> SampledOptimum:
    """The maximum by Newton steps on samples, whose draws are raised until their error is small.

    To go on from an earlier result, give its `dropped` too.
    """
    design = run.design
    fewest = min((t.n_levels for t in design.terms if t.structure.n_params), default=design.n_rows)
    reach = float(np.clip(REACH * np.sqrt(fewest), MIN_REACH, MAX_REACH))
    was_near, dropped = False, params * np.nan if dropped is None else dropped
    for number in range(min(max_iter, 15)):
        held = np.isfinite(dropped)
        point = boundary.decoupled(design, params, likelihood.sample(params, draws))
        block = np.ix_(held, held)
        point.information[block] = newton.positive(point.information[block])
        noise = monte_carlo_error.Noise.of(design, params, point)
        covariance = noise.covariance
        step = newton.ascent(point.information, point.score, 0.5)[0] * (point.score != 0)
        size = newton.distance(design, params, point)
        error, whole = noise.error, noise.after_step(size)
        upward = newton.upward_direction(point.information)
        run.record("sampling", params, np.nan, size, draws)
        final = boundary.snap(design, params + step, covariance, whole)
        in_noise, in_se = noise.in_se(design, final), noise.in_se(design, final, step)
        excess = max(
            error / monte_carlo_error.target_error(design, draws),
            monte_carlo_error.excess_in_se(design, draws, in_noise),
        )
        rise, total = point.score @ step / 2, whole + dropped[held].max(initial=0)
        found = SampledOptimum(final, params, rise, covariance, total, in_se, draws, False, dropped)
        heights = boundary.heights(design, params, covariance, step)
        flat = heights < AS_GOOD_AS_ZERO
        if final[flat].any() and upward is None and size < 0.3:
            params, dropped = np.where(flat, 0, params + step), np.where(flat, heights, dropped)
            continue
        near = size < max(reach, 1.5 * error) or (
            whole < monte_carlo_error.TARGET
            and _is_straight(design, params, step, np.sqrt(np.diag(covariance)), reach)
        )
        if near and (excess <= 1 or draws >= most) and upward is None:
            if noise.in_information > UNREADABLE:
                return found
            found = found._replace(converged=True)
            # One more step may mend the standard errors. If two have not, the noise is at fault.
            if was_near or in_se < max(se_error.TARGET, 1.5 * in_noise):
                return found
            was_near = True
        if not newton.is_finite(point) or newton.runs_away(params[design.theta]):
            return found._replace(params=params, rise=0.0)
        # Beside a saddle that is not noise, Newton's steps would only double the distance from it.
        beside = upward is not None and size < 0.3 and abs(upward @ step) > 1e-8
        beside = beside and noise.in_information < UNREADABLE
        step = _short_of_zero(design, params, step) if size > 0.3 else step
        if upward is not None and (near or beside):
            upward *= np.abs(upward) > 1e-8  # its rounding must not move a zero
            step = step + np.copysign(0.1, upward @ point.score) * upward
        # Until a small sd has settled, its noise says little of the draws that are needed.
        small = design.theta.start + np.flatnonzero(design.is_pivot)
        creeps = (np.isfinite(heights) & (np.abs(step) > CREEPING * np.abs(params)))[small]
        unsettled = (creeps.any() and number > 0) or (beside and not near)
        if size < max(2 * error, 0.3) and excess > 1 and not (unsettled and number < 6):
            ample = monte_carlo_error.ample_draws(design)
            draws = min(monte_carlo_error.more_draws(draws, excess, ample), most)
        params = params + step
    return found
