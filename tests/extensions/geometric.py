"""A family: the negative binomial with theta = 1."""

import numpy as np
from scipy.special import xlogy

from glmmbin.families.base import columns
from glmmbin.families.counts import CountFamily
from glmmbin.links import Logit


class Geometric(CountFamily):
    name = "geometric"

    def log_density(self, obs, eta, order):
        count, weight = columns(obs)
        return Logit().log_likelihood(weight * count, weight, eta, order)

    def moments(self, eta, extra):
        return np.exp(eta), np.exp(eta) + np.exp(2 * eta)

    def draw(self, y, eta, extra, rng):
        return rng.geometric(1 / (1 + np.exp(eta)))[:, None] - 1.0

    def deviances(self, y, eta, extra):
        count, mean = y[:, 0], np.exp(eta)
        return 2 * (xlogy(count, count / mean) - (count + 1) * np.log((count + 1) / (mean + 1)))
