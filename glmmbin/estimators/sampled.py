"""Any design: maximise EP's likelihood, then take Newton steps on the exact one, from draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.estimators import laplace_ep
from glmmbin.estimators.estimate import Accuracy, Estimate, Run
from glmmbin.likelihood.louis import NoisyEvaluation
from glmmbin.likelihood.sampling.integrator import Correction, power_of_two
from glmmbin.optimise import boundary, monte_carlo_error, newton, se_error

LLF_TARGET = 0.004  # one standard error
UNREADABLE = 0.5  # noise in the standard errors, beyond which no distance in them can be believed


class Polished(NamedTuple):
    params: Array
    rise: float  # of the log-likelihood, from the last point evaluated
    covariance: Array
    error: float  # of the estimates, in standard errors
    se_error: float
    draws: int
    converged: bool


def _is_slight(design: Design, params: Array, step: Array, se: Array, reach: float) -> bool:
    """Many levels make a step of under 1% in an sd long in standard errors, yet still straight."""
    coefficients = slice(design.phi.stop)
    return not design.has_fields and bool(
        (np.abs(step[coefficients]) < reach * se[coefficients]).all()
        and all(
            np.linalg.norm(step[p]) < 0.007 * np.linalg.norm(params[p])
            for p in design.term_params
            if p.stop > p.start
        )
    )


def polish(
    run: Run,
    evaluate: Callable[[Array, int], NoisyEvaluation],
    params: Array,
    draws: int,
    most: int,
    max_iter: int,
) -> Polished:
    """Step until the step is small, raising the draws until their error is."""
    design = run.design
    fewest = min((t.n_levels for t in design.terms if t.structure.n_params), default=design.n_rows)
    # The more levels, the further the likelihood stays quadratic, and the longer the last step.
    reach = float(np.clip(0.005 * np.sqrt(fewest), 0.025, 0.4))
    was_near = False
    for _ in range(min(max_iter, 15)):
        point = boundary.decoupled(design, params, evaluate(params, draws))
        measured = monte_carlo_error.Noise.of(design, params, point)
        covariance = measured.covariance
        step = newton.ascent(point.information, point.score, 0.5)[0] * (point.score != 0)
        size = newton.distance(design, params, point)
        error, whole = measured.error, measured.after_step(size)
        upward = newton.upward_direction(point.information)
        run.record("sampling", params, np.nan, size, draws)
        final = boundary.snap(design, params + step, covariance, whole)
        in_noise, in_se = measured.in_se(design, final), measured.in_se(design, final, step)
        excess = max(
            error / monte_carlo_error.target_error(design, draws), in_noise / se_error.TARGET
        )
        found = Polished(final, point.score @ step / 2, covariance, whole, in_se, draws, False)
        near = size < max(reach, 1.5 * error) or (
            whole < 0.04 and _is_slight(design, params, step, np.sqrt(np.diag(covariance)), reach)
        )
        if near and (excess <= 1 or draws >= most) and upward is None:
            if measured.in_information > UNREADABLE:
                return found
            found = found._replace(converged=True)
            # One more step may mend the standard errors. If two have not, the noise is at fault.
            if was_near or in_se < max(se_error.TARGET, 1.5 * in_noise):
                return found
            was_near = True
        if not newton.is_finite(point) or newton.runs_away(params[design.theta]):
            return found._replace(params=params, rise=0.0)
        if near and upward is not None:
            step = step + np.copysign(0.1, upward @ point.score) * upward
        if size < max(2 * error, 0.3) and excess > 1:
            draws = min(monte_carlo_error.more_draws(draws, excess), most)
        params = params + step
    return found


def llf_effort(design: Design, draws: int | None) -> float:
    return max(3e5 * min(design.n_rows, 100), 16.0 * (draws or 0) * design.n_rows)


def fit(run: Run, draws: int | None, max_iter: int) -> Estimate:
    design = run.design
    correction = Correction(design, run.seed)
    # On a large table EP's maximum is further than this from the exact one.
    tolerance = float(np.clip(2e-6 * design.n_rows, 0.02, 0.2))
    start = laplace_ep.search(run, correction.parts, "ep", tolerance, max_iter)
    params = laplace_ep.on_edges(design, correction.parts, start, 0.02)
    loose = newton.invert(start.point.information + np.eye(design.n_params))
    params = boundary.snap(design, params, loose, 0.05)
    first, most = (
        (power_of_two(2 * draws - 1),) * 2 if draws else monte_carlo_error.default_draws(design)
    )
    limit = most if draws else monte_carlo_error.last_resort(design)
    while True:
        found = polish(run, correction.evaluate, params, first, most, max_iter)
        effects, flat = correction.effects()
        error, in_se = max(found.error, flat.estimates), max(found.se_error, flat.errors)
        shortfall, more = Accuracy(error, 0, in_se).shortfall, min(4 * found.draws, limit)
        if found.draws < most:
            wanted = Accuracy(flat.estimates, 0, flat.errors).shortfall >= 1
        else:  # the last resort is slow, so it is kept for a promise that it may yet keep
            wanted = 1 < shortfall < np.sqrt(more / most)
        if not (found.converged and wanted):
            break
        params, first, most = found.params, more, max(more, most)
    effort = 0 if run.rough_llf else llf_effort(design, draws)
    llf, llf_error = correction.llf(LLF_TARGET, effort)
    chains = "hamiltonian" in correction.samplers
    sampler = "Hamiltonian Monte Carlo" if chains else "importance sampling"
    return Estimate(
        "ep+hmc" if chains else "ep+importance",
        f"expectation propagation corrected by {sampler}, {found.draws:,} draws",
        found.params,
        found.covariance,
        llf + found.rise,
        found.converged,
        Accuracy(error, 2 * llf_error, in_se),
        correction.carry(effects, found.params),
        remedy=f"draws={4 * found.draws} would halve it",
    )
