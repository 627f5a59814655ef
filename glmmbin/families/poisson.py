"""Counts with a log link. The columns of `y` are counts and weights."""

import numpy as np
from scipy.special import gammaln, xlogy

from glmmbin._arrays import Array
from glmmbin.families.base import Family, Own, columns


class Poisson(Family):
    name = "poisson"
    reads = "counts"

    @property
    def link_name(self) -> str:
        return "log"

    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        count, weight = columns(obs)
        # Measured from the saturated fit, so that counts of millions lose no digits.
        reference = np.maximum(count, 1)
        excess = np.minimum(eta - np.log(reference), 100.0)
        surplus = weight * reference * np.expm1(excess)
        terms = [weight * count * excess - surplus]
        if order >= 1:
            terms.append(weight * (count - reference) - surplus)
        if order >= 2:
            terms.append(-weight * reference * np.exp(excess))
        return terms

    def constant(self, y: Array) -> float:
        return self.saturated(y) - float(y[:, 1] @ (y[:, 0] == 0))

    def saturated(self, y: Array) -> float:
        count, weight = y.T
        return float(weight @ (xlogy(count, count) - count - gammaln(count + 1)))

    def pearson(self, obs: Array, eta: Array) -> Array:
        mean = np.exp(np.clip(eta, -300, 300))
        return (obs[:, 0] - mean) * np.sqrt(obs[:, 1] / mean)

    def guess(self, y: Array) -> Array:
        return np.log(y[:, 0] + 0.5)

    def separation_direction(self, y: Array) -> Array:
        return -1.0 * (y[:, 0] == 0)

    def n_trials(self, y: Array) -> Array:
        return np.full(len(y), np.inf)

    def expected(self, eta: Array, own: Own) -> Array:
        return np.exp(eta)[None]

    def moments(self, eta: Array, own: Own) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(eta)

    def to_link(self, mean: Array) -> Array:
        return np.log(mean)

    def draw(self, y: Array, eta: Array, own: Own, rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(np.minimum(eta, 40)))[:, None].astype(float)

    def deviances(self, y: Array, eta: Array, own: Own) -> Array:
        count = y[:, 0]
        return 2 * (xlogy(count, count) - count * (eta + 1) + np.exp(eta))

    def latent_variance(self, mean: float, own: Own) -> float:
        """That of the lognormal distribution with the same coefficient of variation."""
        variance = self.moments(np.log([[mean]]), own)[1].item()
        return float(np.log1p(variance / mean**2))
