"""Maximising the likelihood of a Gaussian approximation: Laplace's, or EP's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmbin._arrays import Array
from glmmbin._parallel import map_blocks
from glmmbin.design import Design
from glmmbin.estimators.estimate import Accuracy, Estimate, Run, fit_reml
from glmmbin.estimators.start import magnitudes
from glmmbin.likelihood.gaussian import layout
from glmmbin.likelihood.gaussian.ep import ExpectationPropagation
from glmmbin.likelihood.gaussian.laplace import Laplace
from glmmbin.likelihood.louis import Effects, Evaluation
from glmmbin.optimise import boundary, newton, se_error

Parts = Sequence[Laplace] | Sequence[ExpectationPropagation]


def unsupported_reason(design: Design, reml: bool) -> str | None:
    if reml and design.n_thresholds:
        return "it cannot integrate the thresholds out, as REML asks"
    return None


def objective(design: Design, parts: Parts) -> newton.Objective:
    def evaluate(params: Array, precision: float) -> Evaluation:
        each = precision / np.sqrt(len(parts))
        try:
            points = map_blocks(lambda k: parts[k].evaluate(params, each), range(len(parts)))
            return Evaluation.total(points).penalised(design.penalty, params)
        except np.linalg.LinAlgError:  # a trial step so wild that the weights overflowed
            return Evaluation(-np.inf, params * np.nan, np.outer(params, params) * np.nan)

    return evaluate


def effects(design: Design, parts: Parts) -> list[Effects]:
    found = [part.gaussian.effects() for part in parts if part.gaussian]
    return layout.join(design, [part.layout for part in parts], found)


def search(run: Run, parts: Parts, stage: str, tolerance: float, max_iter: int) -> newton.Optimum:
    def record(params: Array, llf: float, size: float) -> None:
        run.record(stage, params, llf, size)

    return newton.maximise(
        objective(run.design, parts),
        run.start,
        tolerance,
        max_iter,
        record,
        quasi=True,
        theta=run.design.theta,
    )


def on_edges(design: Design, parts: Parts, found: newton.Optimum, tolerance: float) -> Array:
    """The result of a search with that tolerance, with its fields on any edge that is as good."""
    covariance, evaluate = newton.invert(found.point.information), objective(design, parts)
    return boundary.on_edges(
        design, found.params, covariance, lambda p: evaluate(p, tolerance / 4).llf, 4 * tolerance**2
    )


def _fit(run: Run, parts: Parts, method: str, description: str, max_iter: int) -> Estimate:
    """Quasi-Newton steps to the top; then the true curvature, which has the last word."""
    evaluate = objective(run.design, parts)
    params = on_edges(run.design, parts, search(run, parts, method, 1e-3, max_iter), 1e-3)
    for remaining in reversed(range(min(max_iter, 6))):
        information = newton.differenced_information(evaluate, params, evaluate(params, 1e-5))
        point = replace(evaluate(params, 1e-5), information=information)
        information = (point := boundary.decoupled(run.design, params, point)).information
        step, size = newton.ascent(information, point.score, 0.2)
        run.record(method, params, point.llf, size)
        upward = newton.upward_direction(information)
        converged = size < 0.002 and upward is None
        if converged or not remaining or not size < 1:
            break
        params = params + step
        if upward is not None:
            params = search(
                replace(run, start=params + 0.2 * upward), parts, method, 1e-3, max_iter
            ).params
    covariance = newton.invert(information)
    params = boundary.snap(run.design, params + converged * step, covariance, 2e-3)
    rounding = 0.0
    if any(part.gaussian and part.gaussian.factor.is_stiff for part in parts):
        again = newton.differenced_information(evaluate, params, point)
        rounding = se_error.of_information(
            run.design, params, replace(point, information=again), point
        )
    evaluate(params, 1e-5)  # the effects are those at the estimates
    exact = method == "closed_form"
    found_effects = effects(run.design, parts)
    return Estimate(
        method,
        description,
        params,
        covariance,
        point.llf,
        converged,
        Accuracy(0.0, 0.0, rounding) if exact else Accuracy(np.nan, np.nan),
        found_effects,
        remedy="the residual sd is so small beside the others that rounding is the cause",
        exact=exact,
    )


def _by_mode(run: Run, method: str, description: str, max_iter: int) -> Estimate:
    def fit(run: Run) -> Estimate:
        design = run.design
        parts = [Laplace(part) for part in layout.split(design)]
        if design.family.is_gaussian:
            run = replace(
                run, start=magnitudes.start(design, parts, objective(design, parts), run.start)
            )
        return _fit(run, parts, method, description, max_iter)

    return fit_reml(run, fit)


def laplace(run: Run, *, max_iter: int = 200) -> Estimate:
    return _by_mode(run, "laplace", "Laplace approximation", max_iter)


def ep(run: Run, *, max_iter: int = 200) -> Estimate:
    def fit(run: Run) -> Estimate:
        parts = [ExpectationPropagation(part, precise=True) for part in layout.split(run.design)]
        return _fit(run, parts, "ep", "expectation propagation, an approximation", max_iter)

    return fit_reml(run, fit)


def closed_form(run: Run, max_iter: int) -> Estimate:
    """For a normal response the posterior is Gaussian, and Laplace's formula is the likelihood."""
    estimate = _by_mode(run, "closed_form", "closed form", max_iter)
    run.history[:] = [step._replace(stage="closed form") for step in run.history]
    return estimate
