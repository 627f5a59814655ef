"""Overdispersed trials: each row's probability is beta with mean F(eta) and precision phi.

Two trials of a row have correlation 1 / (1 + phi). The extra predictor is log phi.
"""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.families._gamma import log_multiset
from glmmbin.families.base import ExtraDerivatives, Family, Own, columns
from glmmbin.families.binomial import Binomial


class BetaBinomial(Binomial):
    name = "beta_binomial"
    dispersion = "precision"
    no_dispersion = np.inf

    # The binomial's short cuts hold only without a dispersion.
    slope, poolable, pooled = Family.slope, Family.poolable, Family.pooled

    def _sides(self, obs: Array, eta: Array, order: int) -> list[tuple[list[Array], list[Array]]]:
        """For events and non-events: the log probability, and the multiset coefficient's terms."""
        hits, misses, _, log_phi = columns(obs)
        sides = []
        for tail, k in ((self.link.log_cdf, hits), (self.link.log_sf, misses)):
            log_p = tail(eta, order)
            log_shape = np.maximum(log_p[0] + log_phi, -300)
            rising = log_multiset(np.exp(log_shape), k, order)
            rising[0] += (k > 0) * (log_p[0] + log_phi - log_shape)
            sides.append((log_p, rising))
        return sides

    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        hits, misses, weight, log_phi = columns(obs)
        (p, a), (q, b) = self._sides(obs, eta, order)
        terms = [a[0] + b[0] - log_multiset(np.exp(log_phi), hits + misses, 0)[0]]
        if order >= 1:
            terms.append(a[1] * p[1] + b[1] * q[1])
        if order >= 2:
            terms.append(a[2] * p[1] ** 2 + a[1] * p[2] + b[2] * q[1] ** 2 + b[1] * q[2])
        return [weight * term for term in terms]

    def extra_derivatives(self, obs: Array, eta: Array) -> ExtraDerivatives:
        hits, misses, weight, log_phi = columns(obs)
        (p, a), (q, b) = self._sides(obs, eta, 2)
        total = log_multiset(np.exp(log_phi), hits + misses, 2)
        return ExtraDerivatives(
            (weight * (a[1] + b[1] - total[1]))[None],
            (weight * (a[2] * p[1] + b[2] * q[1]))[None],
            (weight * (a[2] + b[2] - total[2]))[None, None],
        )

    def constant(self, y: Array) -> float:
        return 0.0

    def pearson(self, obs: Array, eta: Array) -> Array:
        inflation = 1 + (obs[:, 0] + obs[:, 1] - 1) / (1 + np.exp(obs[:, 3]))
        return super().pearson(obs, eta) / np.sqrt(inflation)

    def guess_dispersion(self, y: Array) -> float:
        return 10.0

    def inflation(self, size: Array, own: Own) -> Array:
        return 1 + (size - 1) / (1 + np.exp(own.values[0]))

    def _chances(self, eta: Array, own: Own, rng: np.random.Generator) -> Array:
        tails = self.link.log_cdf(eta)[0], self.link.log_sf(eta)[0]
        return rng.beta(*np.exp(np.maximum(np.array(tails) + own.values[0], -600)))

    def deviances(self, y: Array, eta: Array, own: Own) -> Array:
        obs = np.column_stack([y[:, :2], np.ones(len(y)), np.full(len(y), own.values[0])])
        low, high = np.zeros((2, len(y), 1)) + np.reshape([1e-12, 1 - 1e-12], (2, 1, 1))
        for _ in range(40):  # the best mean has no closed form, so bisect for it
            middle = (low + high) / 2
            best, slope = self.log_density(obs, self.link.quantile(middle), 1)
            low, high = np.where(slope > 0, middle, low), np.where(slope > 0, high, middle)
        return 2 * (best - self.log_density(obs, eta[:, None], 0)[0])[:, 0]
