"""Normal responses. `y` holds values and weights; the extra predictor is log sd."""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.families.base import NUMBERS, ExtraDerivatives, Family, columns
from glmmbin.families.predictors import Predictor
from glmmbin.links import LOG_ROOT_2PI


class Gaussian(Family):
    name = "gaussian"
    response_type = NUMBERS
    predictors = (Predictor("sd", start=None, limit=0.0),)
    model_name = "Linear"
    is_gaussian = True

    @property
    def link_name(self) -> str:
        return "identity"

    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        value, weight, log_sd = columns(obs)
        precision = weight * np.exp(-2 * log_sd)
        slope = precision * (value - eta)
        terms = [-0.5 * slope * (value - eta) - weight * log_sd, slope]
        return [*terms, -precision * np.ones_like(eta)] if order == 2 else terms[: order + 1]

    def extra_derivatives(self, obs: Array, eta: Array) -> ExtraDerivatives:
        value, weight, log_sd = columns(obs)
        slope = weight * np.exp(-2 * log_sd) * (value - eta)
        square = slope * (value - eta)
        return ExtraDerivatives((square - weight)[None], -2 * slope[None], -2 * square[None, None])

    def constant(self, y: Array) -> float:
        return -LOG_ROOT_2PI * float(y[:, 1].sum())

    def saturated(self, y: Array) -> float:
        return 0.0

    def guess(self, y: Array) -> Array:
        return y[:, 0]

    def latent_sd(self, y: Array) -> float:
        return float(y[:, 0].std())

    def to_link(self, mean: Array) -> Array:
        return mean

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def moments(self, eta: Array, extra: Array) -> tuple[Array, Array]:
        return eta, np.broadcast_to(np.exp(2 * extra), eta.shape)

    def marginalised(self, eta: Array, variance: Array, extra: Array) -> tuple[Array, Array]:
        return eta, extra

    def draw(self, y: Array, eta: Array, extra: Array, rng: np.random.Generator) -> Array:
        return rng.normal(eta, np.exp(extra[:, 0]))[:, None]

    def deviances(self, y: Array, eta: Array, extra: Array) -> Array:
        return (y[:, 0] - eta) ** 2 * np.exp(-2 * extra[:, 0])

    def latent_variance(self, mean: float, extra: Array) -> float:
        return float(np.exp(2 * extra).mean())

    def information(self, eta: Array, extra: Array) -> Array:
        return np.exp(-2 * extra[:, 0])  # differences of a mean far from zero would lose it
