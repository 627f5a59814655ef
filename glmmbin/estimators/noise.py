"""The Monte Carlo error of a sampled score and information, and the draws that it calls for."""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, reported
from glmmbin.estimators import newton
from glmmbin.integration.louis import NoisyEvaluation
from glmmbin.integration.sampling.correction import power_of_two

SE_NOISE = 0.012  # the relative error allowed in a standard error


class Noise(NamedTuple):
    """Two Monte Carlo sds of the least certain estimate's Newton step, in its own SEs."""

    error: float
    plain: float  # the same without control variates; 0 where that is not known
    draws: int

    @staticmethod
    def of(design: Design, params: Array, point: NoisyEvaluation, draws: int) -> "Noise":
        rows = reported.sensitivity(design, params, newton.invert(point.information))

        def error(noise: Array) -> float:
            return 2 * float(np.sqrt(np.einsum("ij,jk,ik->i", rows, noise, rows).max(initial=0)))

        plain = 0.0 if point.plain_noise is None else error(point.plain_noise)
        return Noise(error(point.score_noise), plain, draws)

    @property
    def in_se(self) -> float:
        """The relative error of the standard errors, roughly.

        It is f / sqrt(draws), if a draw's plain score has a variance of f times the information.
        """
        return float(np.sqrt(self.draws) * self.plain**2 / 4)

    def after_step(self, size: float) -> float:
        """`error`, with that of the information which scales a step of `size` SEs."""
        return float(np.hypot(self.error, 4 * min(self.in_se, SE_NOISE) * size))

    def shortfall(self, target: float) -> float:
        """The factor by which the noise must still shrink, in the score or in the information.

        Control variates steady the score alone, so the information is judged by the plain score.
        """
        return max(self.error / target, min(self.plain / target, self.in_se / SE_NOISE))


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
