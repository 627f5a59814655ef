"""The Monte Carlo error of a sampled score and information, and the draws that it calls for."""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, reported
from glmmbin.estimators import newton
from glmmbin.integration.louis import NoisyEvaluation
from glmmbin.integration.sampling.correction import power_of_two

SE_NOISE = 0.012  # the relative error allowed in a standard error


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


def step_error(design: Design, params: Array, point: NoisyEvaluation, draws: int) -> float:
    """`monte_carlo_error`, with that of the information which scales the step."""
    relative = 4 * min(_se_noise(design, params, point, draws), SE_NOISE)
    errors = (
        monte_carlo_error(design, params, point),
        relative * newton.distance(design, params, point),
    )
    return float(np.hypot(*errors))


def shortfall(
    design: Design, params: Array, point: NoisyEvaluation, draws: int, target: float
) -> float:
    """The factor by which the noise must still shrink, in the score or in the information.

    Control variates steady the score alone, so the information is judged by the plain score.
    """
    excess = monte_carlo_error(design, params, point) / target
    se_noise = _se_noise(design, params, point, draws)
    plain = 2 * np.sqrt(se_noise / np.sqrt(draws))
    return max(excess, min(plain / target, se_noise / SE_NOISE))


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
