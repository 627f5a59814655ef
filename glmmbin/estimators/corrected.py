"""Any design: maximise EP's likelihood, then take Newton steps on the exact one, from draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, reported
from glmmbin.estimators import approximations, boundary, newton
from glmmbin.estimators.estimate import Accuracy, Estimate, Run
from glmmbin.integration.louis import NoisyEvaluation
from glmmbin.integration.sampling.correction import Correction, power_of_two

LLF_TARGET = 0.004  # one standard error
SE_NOISE = 0.012  # the relative Monte Carlo error allowed in a standard error


class Polished(NamedTuple):
    params: Array
    rise: float  # of the log-likelihood, from the last point evaluated
    covariance: Array
    error: float
    draws: int
    converged: bool


def _two_errors(design: Design, params: Array, information: Array, noise: Array) -> float:
    rows = reported.sensitivity(design, params, newton.invert(information))
    return 2 * float(np.sqrt(np.einsum("ij,jk,ik->i", rows, noise, rows).max(initial=0)))


def monte_carlo_error(design: Design, params: Array, point: NoisyEvaluation) -> float:
    """Two standard errors of the least certain estimate's Newton step, in its own SEs."""
    return _two_errors(design, params, point.information, point.score_noise)


def _se_noise(design: Design, params: Array, point: NoisyEvaluation, draws: int) -> float:
    """The relative Monte Carlo error of the standard errors, roughly; 0 where it is not known.

    It is f / sqrt(draws), if a draw's plain score has a variance of f times the information.
    """
    if point.plain_noise is None:
        return 0.0
    plain = _two_errors(design, params, point.information, point.plain_noise)
    return float(np.sqrt(draws) * plain**2 / 4)


def shortfall(
    design: Design, params: Array, point: NoisyEvaluation, draws: int, target: float
) -> float:
    """The factor by which the noise must still shrink, in the score or in the information.

    Control variates steady the score alone, so the information is judged by the plain score.
    """
    excess, se_noise = (
        monte_carlo_error(design, params, point) / target,
        _se_noise(design, params, point, draws),
    )
    plain = 2 * np.sqrt(se_noise / np.sqrt(draws))
    return max(excess, min(plain / target, se_noise / SE_NOISE))


def _is_slight(design: Design, params: Array, step: Array, se: Array, reach: float) -> bool:
    """Many levels make a step of under 1% in an sd long in standard errors, yet still straight."""
    located = slice(design.phi.stop)
    return not design.has_fields and bool(
        (np.abs(step[located]) < reach * se[located]).all()
        and all(
            np.linalg.norm(step[p]) < 0.007 * np.linalg.norm(params[p])
            for p in design.term_params
            if p.stop > p.start
        )
    )


def target_error(design: Design, draws: int) -> float:
    """Of Monte Carlo, in standard errors: less while more draws are cheap."""
    return 0.025 if design.n_rows < 5_000 and draws < 4096 else 0.04


def default_draws(design: Design) -> tuple[int, int]:
    """The first and the largest number of draws. The number needed does not grow with the rows."""
    first = power_of_two(np.clip(2e6 / design.n_rows, 32, 2048))
    return first, power_of_two(np.clip(6e7 / design.n_rows, 256, 32768))


def more_draws(draws: int, excess: float) -> int:
    """Toward an error smaller by the factor `excess`, which is itself noisy."""
    return power_of_two(draws * min(2.2 * excess**2, 4))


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
    for _ in range(min(max_iter, 15)):
        point = boundary.decoupled(design, params, evaluate(params, draws))
        excess = shortfall(design, params, point, draws, target_error(design, draws))
        covariance = newton.invert(point.information)
        step = newton.ascent(point.information, point.score, 0.5)[0] * (point.score != 0)
        size = newton.distance(design, params, point)
        error, upward = (
            monte_carlo_error(design, params, point),
            newton.upward_direction(point.information),
        )
        run.record("sampling", params, np.nan, size, draws)
        # The step is as uncertain as the information that scales it.
        whole = float(
            np.hypot(error, 4 * size * min(_se_noise(design, params, point, draws), SE_NOISE))
        )
        found = Polished(params + step, point.score @ step / 2, covariance, whole, draws, False)
        near = size < max(reach, 1.5 * error) or (
            whole < 0.04 and _is_slight(design, params, step, np.sqrt(np.diag(covariance)), reach)
        )
        if near and (excess <= 1 or draws >= most) and upward is None:
            return found._replace(converged=True)
        if not newton.is_finite(point) or newton.runs_away(params[design.theta]):
            return found._replace(params=params, rise=0.0)
        if near and upward is not None:
            step = step + np.copysign(0.1, upward @ point.score) * upward
        if size < max(2 * error, 0.3) and excess > 1:
            draws = min(more_draws(draws, excess), most)
        params = params + step
    return found


def llf_effort(design: Design, draws: int | None) -> float:
    return max(3e5 * min(design.n_rows, 100), 16.0 * (draws or 0) * design.n_rows)


def fit(run: Run, draws: int | None, max_iter: int) -> Estimate:
    design = run.design
    correction = Correction(design, run.seed)
    # On a large table EP's maximum is further than this from the exact one.
    tolerance = float(np.clip(2e-6 * design.n_rows, 0.02, 0.2))
    start = approximations.search(run, correction.parts, "ep", tolerance, max_iter)
    params = approximations.on_edges(design, correction.parts, start, 0.02)
    loose = newton.invert(start.point.information + np.eye(design.n_params))
    params = boundary.snap(design, params, loose, 0.05)
    first, most = (power_of_two(2 * draws - 1),) * 2 if draws else default_draws(design)
    found = polish(run, correction.evaluate, params, first, most, max_iter)
    effort = 0 if run.rough_llf else llf_effort(design, draws)
    llf, llf_error = correction.llf(LLF_TARGET, effort)
    effects, flat_error = correction.effects()
    chains = "hamiltonian" in correction.samplers
    sampler = "Hamiltonian Monte Carlo" if chains else "importance sampling"
    return Estimate(
        "ep+hmc" if chains else "ep+importance",
        f"expectation propagation corrected by {sampler}, {found.draws:,} draws",
        boundary.snap(design, found.params, found.covariance, found.error),
        found.covariance,
        llf + found.rise,
        found.converged,
        Accuracy(max(found.error, 2 * flat_error), 2 * llf_error),
        effects,
        remedy=f"draws={4 * found.draws} would halve it",
    )
