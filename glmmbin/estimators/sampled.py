"""Fits by Monte Carlo: from the maximum of a surrogate, Newton steps on the exact likelihood."""

from dataclasses import astuple, replace

import numpy as np
from scipy.linalg import block_diag

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.design.pivoting import repivot
from glmmbin.estimators import climb, laplace_ep, noisy_newton
from glmmbin.estimators.estimate import BadPivotError, Estimate, Run
from glmmbin.likelihood import modes
from glmmbin.likelihood.base import Kind, Likelihood
from glmmbin.likelihood.choose import choose, sampler
from glmmbin.likelihood.restricted import MIN_DRAWS, Restricted
from glmmbin.likelihood.sampling.row_effect import RowEffectLikelihood, row_term
from glmmbin.likelihood.sweeps.adjusted import CoxReid
from glmmbin.optimise import boundary, newton
from glmmbin.optimise.accuracy import Accuracy
from glmmbin.optimise.monte_carlo_error import PILOT_DRAWS, Draws

EP_TOLERANCE = 0.007  # standard errors: on a small table EP's maximum can be as near the exact one
EDGE_TOLERANCE = 0.02  # the same, within which a field is put on its edge
FAR_OUT = 0.06  # the same, from which a sample there cannot be the last
QUICK_DRAWS = 2048


def llf_effort(design: Design, draws: int | None = None) -> float:
    """The rows x draws to spend on a precise log-likelihood: about a second's worth."""
    return max(3e5 * min(design.n_rows, 100), 16.0 * (draws or 0) * design.n_rows)


def _ep_tolerance(design: Design) -> float:
    """About how far EP's maximum is from the exact one, which grows with the rows and levels."""
    levels = sum(term.n_levels for term in design.terms)
    return float(np.clip(max(2e-6 * design.n_rows, 4e-5 * levels), EP_TOLERANCE, 0.2))


class SlowDrawsError(Exception):
    """A caller that has a quicker way than chains or many draws should now take it."""


def fit(
    run: Run, draws: int | None, max_iter: int, patient: bool = True, kind: Kind | None = None
) -> Estimate:
    """The ML estimate of any design, from EP's."""
    design, likelihood = run.design, choose(run.design, run.seed, kind or sampler(run.design))
    tolerance = _ep_tolerance(design)
    start = climb.search(run, likelihood, "ep", run.start, tolerance, max_iter)
    if run.may_turn and repivot(design, start.params):
        raise BadPivotError(start.params)
    params = laplace_ep.on_edges(likelihood, start, EDGE_TOLERANCE)
    loose = newton.invert(start.point.information + np.eye(design.n_params))
    params = boundary.snap(design, params, loose, 0.05)
    if likelihood.kind is Kind.SAMPLED and (k := row_term(design)) is not None:
        effects = likelihood.effects(start.params)
        likelihood = RowEffectLikelihood.near(design, k, params, effects, run.seed) or likelihood
    if patient:
        params = params if draws else _nearer(run, likelihood, params, tolerance)
        return _finish(run, likelihood, params, draws, max_iter)
    if _needs_chains(likelihood, params, tolerance) or not likelihood.draws:
        raise SlowDrawsError
    likelihood.draws = Draws(*(min(count, QUICK_DRAWS) for count in likelihood.draws))
    found = _finish(run, likelihood, params, draws, max_iter)
    if not found.keeps_promise:
        raise SlowDrawsError
    return found


def _needs_chains(likelihood: Likelihood, params: Array, tolerance: float) -> bool:
    likelihood.surrogate(params, tolerance)
    likelihood.refine(np.empty((0, len(params))))
    return likelihood.needs_chains


def _nearer(run: Run, likelihood: Likelihood, params: Array, tolerance: float) -> Array:
    """EP's estimate, after one step on a few draws if it is too far out to spend many on."""
    dear = likelihood.draws and likelihood.draws.first > 2 * PILOT_DRAWS
    if not (dear and tolerance > FAR_OUT and _needs_chains(likelihood, params, tolerance)):
        return params
    point = boundary.decoupled(run.design, params, likelihood.pilot(params))
    step, size = newton.ascent(point.information, point.score)
    run.record("sampling", params, np.nan, size, PILOT_DRAWS)
    trusted = size < 1 and newton.upward_direction(point.information) is None
    return params + step if trusted else params


def fit_restricted(run: Run, inner: Likelihood, draws: int | None, max_iter: int) -> Estimate:
    """The REML estimate, with the fixed effects sampled around the `inner` likelihood."""
    start, draws = climb.restricted_start(run, inner, max_iter), draws and max(draws, MIN_DRAWS)
    found = _finish(run, Restricted(inner, run.seed), start, draws, max_iter)
    return replace(found, remedy=f'method="auto" with {found.remedy}')


def fit_adjusted(run: Run, draws: int | None, max_iter: int) -> Estimate:
    """The REML estimate by sweeps, where the fixed effects cannot be one more random term."""
    design, inner = run.design, choose(run.design, run.seed, Kind.SWEPT)
    start = design.off_the_boundary(climb.search(run, inner, "ep", run.start, 1, max_iter).params)
    top = climb.search(run, likelihood := CoxReid(inner), "ep", start, 0.1, max_iter)
    loose = newton.invert(top.point.information + np.eye(design.n_params))
    found = _finish(
        run, likelihood, boundary.snap(design, top.params, loose, 0.05), draws, max_iter
    )
    fixed, rest = slice(design.n_fixed), slice(design.n_fixed, None)
    given = newton.invert(newton.invert(found.covariance)[fixed, fixed])
    return replace(found, covariance=block_diag(given, found.covariance[rest, rest]))


def _finish(
    run: Run, likelihood: Likelihood, params: Array, draws: int | None, max_iter: int
) -> Estimate:
    """The estimate from a start nearby, with more draws while they may keep the promise."""
    budget = Draws.exactly(draws) if draws else likelihood.draws
    assert budget is not None
    first, most, dropped = budget.first, budget.most, None
    while True:
        found = noisy_newton.maximise(run, likelihood, params, first, most, max_iter, dropped)
        params, accuracy = likelihood.completed(
            found.params, Accuracy(found.error, 0, found.se_error)
        )
        more = min(4 * found.draws, budget.last_resort)
        if found.draws < budget.least:
            more, wanted = budget.least, True
        elif found.draws < most:
            wanted = accuracy.shortfall >= 1
        else:  # the last resort is slow, so it is kept for a promise that it may yet keep
            wanted = 1 < accuracy.shortfall < np.sqrt(more / most)
        if not (found.converged and wanted):
            break
        first, most, dropped = more, max(more, most), found.dropped
    effort = 0 if run.rough_llf else llf_effort(run.design, draws)
    llf, llf_sd = likelihood.llf(found.evaluated_at, effort)
    method, description = likelihood.describe()
    estimate = Estimate(
        method,
        f"{description}, {found.draws:,} draws",
        params,
        found.covariance,
        llf + found.rise,
        found.converged,
        replace(accuracy, llf=2 * llf_sd),
        likelihood.effects(params),
        likelihood.kind,
        remedy=f"draws={4 * found.draws} would halve it",
    )
    return (
        estimate
        if likelihood.kind not in (Kind.SAMPLED, Kind.SWEPT)
        else _with_missed_modes(run.design, estimate)
    )


def _with_missed_modes(design: Design, estimate: Estimate) -> Estimate:
    """The estimate, with any second mode that the draws did not reach counted among its errors."""
    params, accuracy, remedy = (
        design.linear_params(estimate.params),
        estimate.accuracy,
        estimate.remedy,
    )
    missed = modes.missed(design.linear, params, estimate.effects, modes.VALLEY)
    if missed.shortfall > accuracy.shortfall / 2:
        remedy = (
            "some levels' effects have two modes, of which the draws keep to one, as when all "
            "their responses are zero; hurdle= has no such trouble, nor has a nested design"
        )
    total = Accuracy(*np.add(astuple(accuracy), astuple(missed)).tolist())
    return replace(estimate, accuracy=total, remedy=remedy)
