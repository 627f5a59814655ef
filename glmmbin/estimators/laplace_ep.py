"""Maximising the likelihood of a Gaussian approximation: Laplace's, or EP's."""

from dataclasses import replace
from functools import partial

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.design.pivoting import repivot
from glmmbin.estimators import climb
from glmmbin.estimators.estimate import BadPivotError, Estimate, Run, fit_reml
from glmmbin.estimators.start import magnitudes
from glmmbin.likelihood.base import PRECISE, Kind, Likelihood, se_gap
from glmmbin.likelihood.choose import from_sums, with_structures
from glmmbin.likelihood.gaussian.cross_products import likelihood as cross_products
from glmmbin.likelihood.gaussian.likelihood import GaussianLikelihood
from glmmbin.optimise import boundary, newton, se_error
from glmmbin.optimise.accuracy import Accuracy

TOLERANCE = 1e-3  # standard errors, by the stand-in for the information
FINAL_TOLERANCE = 2e-3  # by the true curvature, after which one more step is taken
STEADY = 2e-3  # the share by which that step may change a standard error; a small sd's is touchy
FEW_STEPS, MOST_STEPS = 8, 30  # of Newton's: before a pivot is blamed, and before rounding is


def unsupported_reason(design: Design, reml: bool) -> str | None:
    if reml and design.has_fixed_phi:
        others = "ordinal thresholds" if design.n_intercepts else "later categories' effects"
        return f"it cannot integrate the {others} out, as REML asks"
    return None


def on_edges(likelihood: Likelihood, found: newton.Optimum, tolerance: float) -> Array:
    """The result of a search with that tolerance, with its fields on any edge that is as good."""
    return boundary.on_edges(
        likelihood.design,
        found.params,
        newton.invert(found.point.information),
        lambda params: likelihood.surrogate(params, tolerance / 4).llf,
        4 * tolerance**2,
    )


def _unsteadiness(design: Design, top: Array, information: Array, step: Array) -> float:
    """The share by which the last `step`, to the `top`, may have changed a standard error."""
    covariance = newton.invert(information)
    params = boundary.snap(design, top, covariance, FINAL_TOLERANCE)
    return se_error.from_position(design, params, covariance, step)


def _fit(run: Run, likelihood: Likelihood, stage: str, max_iter: int) -> Estimate:
    """The maximum by quasi-Newton steps; then by the true curvature, which has the last word."""
    design, evaluate = run.design, likelihood.surrogate
    found = climb.search(run, likelihood, stage, run.start, TOLERANCE, max_iter)
    params = on_edges(likelihood, found, TOLERANCE)
    for remaining in reversed(range(min(max_iter, 6))):
        point = evaluate(params, PRECISE)
        one_sided = likelihood.has_all_digits
        centre, effects = params, likelihood.effects(params) if one_sided else None
        known = design.beta.stop * one_sided  # a normal likelihood is quadratic in beta
        information = newton.differenced_information(evaluate, params, point, one_sided, known)
        point = replace(point if one_sided else evaluate(params, PRECISE), information=information)
        point = boundary.decoupled(design, params, point)
        step, size = newton.ascent(point.information, point.score, 0.2)
        run.record(stage, params, point.llf, size)
        upward = newton.upward_direction(point.information)
        converged = size < FINAL_TOLERANCE and upward is None
        unsteady = _unsteadiness(design, params + step, point.information, step) if converged else 0
        if (converged and not unsteady > STEADY) or not remaining or not size < 1:
            break
        params = params + step
        if upward is not None:
            start = params + 0.2 * upward
            params = climb.search(run, likelihood, stage, start, TOLERANCE, max_iter).params
    covariance, exact = newton.invert(point.information), likelihood.kind is Kind.CLOSED_FORM
    params = boundary.snap(
        design, params + step if converged else params, covariance, FINAL_TOLERANCE
    )
    if effects is None or np.abs(params - centre).max() > cross_products.UNSEEN:
        effects = likelihood.effects(params)
    return Estimate(
        *likelihood.describe(),
        params,
        covariance,
        point.llf,
        converged,
        Accuracy(0.0, 0.0, se_gap(likelihood, params, point) + unsteady * (unsteady > STEADY))
        if exact
        else Accuracy(np.nan, np.nan),
        effects,
        likelihood.kind,
        remedy="the residual sd is so small beside the others that rounding is the cause",
        exact=exact,
    )


def _newton(run: Run, likelihood: Likelihood, dear: bool, max_iter: int) -> newton.Optimum:
    """The maximum. If the exact information is `dear`, that is taken once, as a rule."""
    search = partial(climb.search, run, likelihood, "closed form")
    if not dear:
        return search(run.start, PRECISE, max_iter)
    near = search(run.start, cross_products.ROUGH, max_iter)
    top = search(near.params, FINAL_TOLERANCE, max_iter)
    step = top.params - top.evaluated_at
    if (
        top.converged
        and _unsteadiness(run.design, top.params, top.point.information, step) > STEADY
    ):
        return search(top.params, PRECISE, max_iter)
    return top


def _by_cross_products(run: Run, max_iter: int) -> Estimate | None:
    """The estimate by Newton's method; None, if those sums do not suit or lose too many digits."""
    design, linear = run.design, from_sums(run.design, run.start)
    if not linear:
        return None
    likelihood, own = with_structures(linear, design), replace(run, history=[])
    found = _newton(own, likelihood, linear.solver.is_dear, min(max_iter, FEW_STEPS))
    if not found.converged and np.isfinite(found.params).all() and max_iter > FEW_STEPS:
        if run.may_turn and repivot(design, found.params):
            raise BadPivotError(found.params)
        steps = min(max_iter, MOST_STEPS) - FEW_STEPS
        found = climb.search(own, likelihood, "closed form", found.params, PRECISE, steps)
    if not found.converged or linear.is_stiff(design.linear_params(found.params)):
        return None
    run.history.extend(own.history)
    point = boundary.decoupled(design, found.params, found.point)
    covariance = newton.invert(point.information)
    params = boundary.snap(design, found.params, covariance, FINAL_TOLERANCE)
    effects, exact = likelihood.effects(params), Accuracy(0.0, 0.0, 0.0)
    return Estimate(
        *linear.describe(), params, covariance, found.llf, True, exact, effects, linear.kind
    )


def fit(run: Run, kind: Kind, max_iter: int) -> Estimate:
    def fit_one(run: Run) -> Estimate:
        design, linear = run.design, GaussianLikelihood(run.design.linear, kind)
        if kind is Kind.CLOSED_FORM and (found := _by_cross_products(run, max_iter)):
            return found
        if design.is_gaussian and design.is_linear and design.phi_start.size:
            run = replace(run, start=magnitudes.start(linear, run.start))
        return _fit(run, with_structures(linear, design), kind.replace("_", " "), max_iter)

    return fit_reml(run, fit_one)


def laplace(run: Run, *, max_iter: int = 200) -> Estimate:
    return fit(run, Kind.LAPLACE, max_iter)


def ep(run: Run, *, max_iter: int = 200) -> Estimate:
    return fit(run, Kind.EP, max_iter)
