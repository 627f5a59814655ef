"""Overdispersed counts with variance mu + mu^2 / theta. The extra predictor is log theta."""

import numpy as np
from scipy.special import xlogy

from glmmbin._arrays import Array
from glmmbin.families._gamma import log_multiset
from glmmbin.families.base import ExtraDerivatives, columns
from glmmbin.families.counts.base import CountFamily, poisson_draws
from glmmbin.families.predictors import dispersion
from glmmbin.links import Logit


class NegativeBinomial(CountFamily):
    name = "negative_binomial"
    suits_single = True
    predictors = (
        dispersion(
            "theta",
            start=2.0,
            limits=("", "theta is infinite, so there is no overdispersion"),
            limiting_family="poisson",
        ),
    )

    @staticmethod
    def _tails(obs: Array, eta: Array, order: int) -> tuple[list[Array], list[Array]]:
        """log p and log(1 - p) for p = mu / (mu + theta), a logistic curve in eta - log theta."""
        odds = eta - columns(obs)[2]
        return Logit().log_cdf(odds, order), Logit().log_sf(odds, order)

    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        count, weight, log_theta = columns(obs)
        theta = np.exp(log_theta)
        tails = zip(*self._tails(obs, eta, order), strict=True)
        terms = [count * p + theta * q for p, q in tails]
        terms[0] += log_multiset(theta, count, 0)[0]
        return [weight * term for term in terms]

    def extra_derivatives(self, obs: Array, eta: Array) -> ExtraDerivatives:
        count, weight, log_theta = columns(obs)
        theta = np.exp(log_theta)
        p, q = self._tails(obs, eta, 2)
        rising = log_multiset(theta, count, 2)
        curvature = (count + theta) * p[2]
        return ExtraDerivatives(
            (weight * (rising[1] + theta * (q[0] - q[1]) - count * p[1]))[None],
            (weight * (theta * q[1] - curvature))[None],
            (weight * (rising[2] + theta * (q[0] - 2 * q[1]) + curvature))[None, None],
        )

    def moments(self, eta: Array, extra: Array) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(eta) + np.exp(2 * eta - extra)

    def draw(self, y: Array, eta: Array, extra: Array, rng: np.random.Generator) -> Array:
        theta = np.exp(extra[:, 0])
        return poisson_draws(eta + np.log(rng.gamma(theta, 1 / theta)), rng)

    def deviances(self, y: Array, eta: Array, extra: Array) -> Array:
        count, mean, theta = y[:, 0], np.exp(eta), np.exp(extra[:, 0])
        rest = (count + theta) * np.log1p((count - mean) / (mean + theta))
        return 2 * (xlogy(count, count / mean) - rest)
