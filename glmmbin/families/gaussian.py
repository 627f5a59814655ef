"""Normal responses. `y` holds values and weights; the extra predictor is log sd."""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.families.base import ExtraDerivatives, Family, Own, columns
from glmmbin.links import LOG_ROOT_2PI


class Gaussian(Family):
    name = "gaussian"
    reads = "numbers"
    dispersion = "sd"
    no_dispersion = 0.0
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

    def pearson(self, obs: Array, eta: Array) -> Array:
        return (obs[:, 0] - eta) * np.exp(-obs[:, 2]) * np.sqrt(obs[:, 1])

    def guess(self, y: Array) -> Array:
        return y[:, 0]

    def latent_sd(self, y: Array) -> float:
        return float(y[:, 0].std())

    def expected(self, eta: Array, own: Own) -> Array:
        return eta[None]

    def moments(self, eta: Array, own: Own) -> tuple[Array, Array]:
        return eta, np.full(eta.shape, np.exp(2 * own.values[0]))

    def to_link(self, mean: Array) -> Array:
        return mean

    def draw(self, y: Array, eta: Array, own: Own, rng: np.random.Generator) -> Array:
        return rng.normal(eta, np.exp(own.values[0]))[:, None]

    def deviances(self, y: Array, eta: Array, own: Own) -> Array:
        return (y[:, 0] - eta) ** 2 * np.exp(-2 * own.values[0])

    def latent_variance(self, mean: float, own: Own) -> float:
        return float(np.exp(2 * own.values[0]))

    def information(self, eta: Array, own: Own) -> Array:
        return np.full(len(eta), np.exp(-2 * own.values[0]))
