"""The Monte Carlo error of a sampled score and information, and the draws that it calls for."""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, variance_components
from glmmbin.optimise import newton, se_error
from glmmbin.optimise.evaluation import NoisyEvaluation

REPLICATES = 16  # independent sets of draws, whose spread measures the error
PILOT_DRAWS = 32
TARGET, CHEAP_TARGET = 0.04, 0.025  # standard errors: short of the promise, and half of it
AMPLE_DRAWS, AMPLE_CELLS = 2048, 2e6  # the second is rows x draws


class Noise(NamedTuple):
    """The errors of a sampled evaluation, each as two Monte Carlo sds."""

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


class Draws(NamedTuple):
    """How many draws a sampled likelihood may take."""

    first: int
    least: int  # with which a fit may end
    most: int
    last_resort: int  # for a promise that `most` has failed to keep, where the table is small

    @staticmethod
    def exactly(draws: int) -> "Draws":
        """The budget that the option `draws=` sets, rounded up to a power of two."""
        return Draws(*4 * [power_of_two(2 * draws - 1)])


def target_error(design: Design, draws: int) -> float:
    """The Monte Carlo error to aim for, in standard errors: less while more draws are cheap."""
    return CHEAP_TARGET if design.n_rows < 5_000 and draws < 4096 else TARGET


def excess_in_se(design: Design, draws: int, noise: float) -> float:
    """The root of the factor on the draws that would bring the standard errors' noise to its aim.

    That noise comes of rare draws, so a small sample tends to understate it. The aim is therefore
    stricter on few draws, and eases as they grow.
    """
    excess, fewness = noise / se_error.TARGET, max(ample_draws(design) / draws, 1)
    return float(excess if fewness == 1 else max(excess, np.sqrt(excess * np.sqrt(fewness))))


def ample_draws(design: Design) -> int:
    """The draws that measure their own noise well."""
    return power_of_two(min(AMPLE_CELLS / design.n_rows, AMPLE_DRAWS))


def more_draws(draws: int, excess: float, ample: int = 0) -> int:
    """The draws for an error smaller by the factor `excess`.

    As that is noisy, they stop at `ample` on the way, and beyond it grow at most four times.
    """
    return power_of_two(min(2.2 * excess**2 * draws, ample if draws < ample else 4 * draws))


def power_of_two(count: float) -> int:
    """The largest power of two up to `count`, and at least one draw for each replicate."""
    return max(2 ** int(np.log2(max(np.nan_to_num(count), 1))), REPLICATES)
