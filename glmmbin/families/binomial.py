"""Events out of trials. The columns of `y` are events, non-events and weights."""

import numpy as np
from scipy.special import gammaln, xlogy

from glmmbin._arrays import Array
from glmmbin.families.base import LinkedFamily, Own, columns


def multinomial_constant(counts: Array, weights: Array) -> float:
    """The weighted sum of the log multinomial coefficients of (n, categories) counts."""
    mixed = counts.max(axis=1) < (total := counts.sum(axis=1))
    logs = gammaln(total[mixed] + 1) - gammaln(counts[mixed] + 1).sum(axis=1)
    return float(weights[mixed] @ logs)


def multinomial_saturated(counts: Array, weights: Array) -> float:
    """The log-likelihood when every row has its own probabilities."""
    mixed = counts.max(axis=1) < (total := counts.sum(axis=1))
    fit = xlogy(counts[mixed], counts[mixed] / total[mixed, None]).sum(axis=1)
    return float(weights[mixed] @ fit) + multinomial_constant(counts, weights)


def multinomial_deviances(counts: Array, probabilities: Array) -> Array:
    expected = np.maximum(counts.sum(axis=1, keepdims=True) * probabilities, 1e-300)
    return 2 * xlogy(counts, counts / expected).sum(axis=1)


class Binomial(LinkedFamily):
    name = "binomial"
    reads = "trials"

    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        hits, misses, weight = columns(obs)
        return self.link.log_likelihood(hits * weight, misses * weight, eta, order)

    def slope(self, obs: Array, eta: Array) -> Array:
        hits, misses, weight = columns(obs)
        return self.link.slope(hits * weight, misses * weight, eta)

    def poolable(self, y: Array) -> tuple[Array, Array]:
        return y[:, :0], y[:, :2] * y[:, 2:]

    def pooled(self, shared: Array, totals: Array) -> Array:
        return np.column_stack([totals, np.ones(len(totals))])

    def working_weight(self, obs: Array, eta: Array) -> Array:
        hits, misses, weight = columns(obs)[:3]
        return (
            -(hits + misses) * weight * self.link.log_cdf(eta, 1)[1] * self.link.log_sf(eta, 1)[1]
        )

    def constant(self, y: Array) -> float:
        return multinomial_constant(y[:, :2], y[:, 2])

    def saturated(self, y: Array) -> float:
        return multinomial_saturated(y[:, :2], y[:, 2])

    def pearson(self, obs: Array, eta: Array) -> Array:
        hits, misses, weight = obs.T[:3]
        log_odds = self.link.log_cdf(eta)[0] - self.link.log_sf(eta)[0]
        root = np.exp(np.clip(log_odds / 2, -300, 300))
        return (hits / root - misses * root) * np.sqrt(weight / (hits + misses))

    def guess(self, y: Array) -> Array:
        return self.link.quantile((y[:, 0] + 0.5) / (y[:, 0] + y[:, 1] + 1))

    def separation_direction(self, y: Array) -> Array:
        return (y[:, 1] == 0) * 1.0 - (y[:, 0] == 0)

    def n_trials(self, y: Array) -> Array:
        return y[:, 0] + y[:, 1]

    def expected(self, eta: Array, own: Own) -> Array:
        return self.link.cdf(eta)[None]

    def moments(self, eta: Array, own: Own) -> tuple[Array, Array]:
        mean = self.link.cdf(eta)
        return mean, mean * np.exp(self.link.log_sf(eta)[0])

    def totals(self, y: Array) -> tuple[Array, Array]:
        return y[:, 0], y[:, 0] + y[:, 1]

    def _chances(self, eta: Array, own: Own, rng: np.random.Generator) -> Array:
        return self.link.cdf(eta)

    def draw(self, y: Array, eta: Array, own: Own, rng: np.random.Generator) -> Array:
        size = self.totals(y)[1]
        hits = rng.binomial(size.astype(int), self._chances(eta, own, rng))
        return np.column_stack([hits, size - hits])

    def deviances(self, y: Array, eta: Array, own: Own) -> Array:
        tails = np.column_stack([self.link.log_cdf(eta)[0], self.link.log_sf(eta)[0]])
        return multinomial_deviances(y[:, :2], np.exp(tails))
