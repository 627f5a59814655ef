"""The Monte Carlo error of a sampled score and information, and the draws that it calls for."""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, variance_components
from glmmbin.likelihood.louis import NoisyEvaluation
from glmmbin.likelihood.sampling.integrator import power_of_two
from glmmbin.optimise import newton, se_error


class Noise(NamedTuple):
    """Two Monte Carlo sds."""

    error: float  # of the least certain estimate's Newton step, in its own SEs
    in_information: float  # of the least certain standard error, relative to it
    in_steps: Array  # of each parameter's Newton step
    covariance: Array  # of the estimates

    @staticmethod
    def of(design: Design, params: Array, point: NoisyEvaluation) -> "Noise":
        covariance = newton.invert(point.information)

        def sds(rows: Array) -> Array:
            return np.sqrt(np.abs(np.einsum("ij,ij->i", rows @ point.score_noise, rows)))

        return Noise(
            2
            * float(
                sds(variance_components.sensitivity(design, params, covariance)).max(initial=0)
            ),
            se_error.from_noise(design, params, covariance, point.information_noise),
            2 * sds(covariance),
            covariance,
        )

    def after_step(self, size: float) -> float:
        """`error`, with that of the information which scales a step of `size` SEs."""
        return float(np.hypot(self.error, 2 * min(self.in_information, se_error.TARGET) * size))

    def in_se(self, design: Design, params: Array, step: Array | float = 0.0) -> float:
        """The relative error of the standard errors at `params`, a `step` from the evaluation."""
        position = se_error.from_position(
            design, params, self.covariance, np.hypot(self.in_steps, step)
        )
        return float(np.hypot(self.in_information, position))


def target_error(design: Design, draws: int) -> float:
    """Of Monte Carlo, in standard errors: less while more draws are cheap."""
    return 0.025 if design.n_rows < 5_000 and draws < 4096 else 0.04


def default_draws(design: Design) -> tuple[int, int]:
    """The first and the largest number of draws. The number needed does not grow with the rows."""
    first = power_of_two(np.clip(2e6 / design.n_rows, 32, 2048))
    return first, power_of_two(np.clip(6e7 / design.n_rows, 256, 32768))


def last_resort(design: Design) -> int:
    """The draws that a small table can afford, where the usual largest number is too few."""
    return power_of_two(np.clip(6e7 / design.n_rows, 256, 4 * default_draws(design)[1]))


def more_draws(draws: int, excess: float) -> int:
    """Toward an error smaller by the factor `excess`, which is itself noisy."""
    return power_of_two(draws * min(2.2 * excess**2, 4))
