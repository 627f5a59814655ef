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


class Polished(NamedTuple):
    params: Array
    rise: float  # of the log-likelihood, from the last point evaluated
    covariance: Array
    error: float
    draws: int
    converged: bool


def monte_carlo_error(design: Design, params: Array, point: NoisyEvaluation) -> float:
    """Two standard errors of the least certain estimate's Newton step, in its own SEs."""
    rows = reported.sensitivity(design, params, newton.invert(point.information))
    return 2 * float(
        np.sqrt(np.einsum("ij,jk,ik->i", rows, point.score_noise, rows).max(initial=0))
    )


def target_error(design: Design, draws: int) -> float:
    """Of Monte Carlo, in standard errors: less while more draws are cheap."""
    return 0.025 if design.n_rows < 5_000 and draws < 4096 else 0.04


def default_draws(design: Design) -> tuple[int, int]:
    """The first and the largest number of draws. The number needed does not grow with the rows."""
    first = power_of_two(np.clip(2e6 / design.n_rows, 64, 2048))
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
        target = target_error(design, draws)
        point = boundary.decoupled(design, params, evaluate(params, draws))
        covariance = newton.invert(point.information)
        step = newton.ascent(point.information, point.score, 0.5)[0] * (point.score != 0)
        size = newton.distance(design, params, point)
        error, upward = (
            monte_carlo_error(design, params, point),
            newton.upward_direction(point.information),
        )
        run.record("sampling", params, np.nan, size, draws)
        found = Polished(params + step, point.score @ step / 2, covariance, error, draws, False)
        near = size < max(reach, 1.5 * error)
        if near and (error <= target or draws >= most) and upward is None:
            return found._replace(converged=True)
        if not newton.is_finite(point) or newton.runs_away(params[design.theta]):
            return found._replace(params=params, rise=0.0)
        if near and upward is not None:
            step = step + np.copysign(0.1, upward @ point.score) * upward
        if size < max(2 * error, 0.3) and error > target:
            draws = min(more_draws(draws, error / target), most)
        params = params + step
    return found


def llf_effort(design: Design, draws: int | None) -> float:
    return max(3e5 * min(design.n_rows, 100), 16.0 * (draws or 0) * design.n_rows)


def fit(run: Run, draws: int | None, max_iter: int) -> Estimate:
    design = run.design
    correction = Correction(design, run.seed)
    start = approximations.search(run, correction.parts, "ep", 0.02, max_iter)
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
