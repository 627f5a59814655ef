"""What the families of counts share: the log link. `y` holds counts and weights."""

import numpy as np
from scipy.special import gammaln, xlogy

from glmmbin._arrays import Array
from glmmbin.families.base import COUNTS, REACH, Family

LARGEST_LOG_MEAN = 40.0  # that NumPy's Poisson generator takes


class CountFamily(Family):
    response_type = COUNTS

    @property
    def link_name(self) -> str:
        return "log"

    def to_link(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def saturated(self, y: Array) -> float:
        """That of Poisson counts, so that the deviances of all these families can be compared."""
        count, weight = y.T
        return float(weight @ (xlogy(count, count) - count - gammaln(count + 1)))

    def guess(self, y: Array) -> Array:
        return np.log(y[:, 0] + 0.5)

    def separation_direction(self, y: Array) -> Array:
        return -1.0 * (y[:, 0] == 0)

    def n_trials(self, y: Array) -> Array:
        return np.full(len(y), np.inf)

    def latent_variance(self, mean: float, extra: Array) -> float:
        """That of the lognormal distribution with the same coefficient of variation."""
        variance = self.moments(np.full((len(extra), 1), np.log(mean)), extra)[1].mean()
        return float(np.log1p(variance / mean**2))

    def normal_grid(self, sd: float, extra: Array) -> tuple[float, float]:
        return 0.5, REACH + 2 * sd  # the square of exp(eta) moves the mass that far out


def poisson_draws(log_mean: Array, rng: np.random.Generator) -> Array:
    """A column of Poisson counts."""
    return rng.poisson(np.exp(np.minimum(log_mean, LARGEST_LOG_MEAN)))[:, None].astype(float)
