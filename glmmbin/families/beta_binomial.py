"""Overdispersed trials: each row's probability is beta with mean F(eta) and precision phi.

Two trials of a row have correlation 1 / (1 + phi). The extra predictor is log phi.
"""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.families._gamma import log_multiset
from glmmbin.families.base import ExtraDerivatives, columns
from glmmbin.families.predictors import dispersion
from glmmbin.families.trials import TrialsFamily


class BetaBinomial(TrialsFamily):
    name = "beta_binomial"
    suits_single = True
    predictors = (
        dispersion(
            "precision",
            start=10.0,
            limits=("", "precision is infinite, so there is no overdispersion"),
            limiting_family="binomial",
        ),
    )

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

    def inflation(self, size: Array, extra: Array) -> Array:
        return 1 + (size - 1) / (1 + np.exp(extra[:, 0]))

    def draw(self, y: Array, eta: Array, extra: Array, rng: np.random.Generator) -> Array:
        tails = np.array([self.link.log_cdf(eta)[0], self.link.log_sf(eta)[0]])
        a, b = np.exp(np.maximum(tails + extra[:, 0], -600))
        return self.draw_at(y, rng.beta(a, b, len(y)), rng)

    def deviances(self, y: Array, eta: Array, extra: Array) -> Array:
        obs = np.column_stack([y[:, :2], np.ones(len(y)), extra])
        low, high = np.zeros((2, len(y), 1)) + np.reshape([1e-12, 1 - 1e-12], (2, 1, 1))
        for _ in range(40):  # the best mean has no closed form, so bisect for it
            middle = (low + high) / 2
            best, slope = self.log_density(obs, self.link.quantile(middle), 1)
            low, high = np.where(slope > 0, middle, low), np.where(slope > 0, high, middle)
        return 2 * (best - self.log_density(obs, eta[:, None], 0)[0])[:, 0]
