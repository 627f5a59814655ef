"""What the families of events out of trials share. `y` holds events, non-events and weights."""

import numpy as np
from scipy.special import gammaln, xlogy

from glmmbin._arrays import Array, row_sums
from glmmbin.families.base import TRIALS, LinkedFamily, Support
from glmmbin.links import Probit


def multinomial_constant(counts: Array, weights: Array) -> float:
    """The weighted sum of the log multinomial coefficients of (n, categories) counts."""
    mixed, total = row_sums(np.sign(counts)) > 1, row_sums(counts)
    logs = gammaln(total[mixed] + 1) - gammaln(counts[mixed] + 1).sum(axis=1)
    return float(weights[mixed] @ logs)


def multinomial_saturated(counts: Array, weights: Array) -> float:
    """The log-likelihood when every row has its own probabilities."""
    mixed, total = row_sums(np.sign(counts)) > 1, row_sums(counts)
    fit = xlogy(counts[mixed], counts[mixed] / total[mixed, None]).sum(axis=1)
    return float(weights[mixed] @ fit) + multinomial_constant(counts, weights)


def multinomial_deviances(counts: Array, probabilities: Array) -> Array:
    """Each row's deviance from its own proportions."""
    expected = np.maximum(counts.sum(axis=1, keepdims=True) * probabilities, 1e-300)
    return 2 * xlogy(counts, counts / expected).sum(axis=1)


class TrialsFamily(LinkedFamily):
    """One trial is an event with probability F(eta), however the trials of a row are related."""

    response_type = TRIALS
    support = Support(0.0, takes_low=True)

    def moments(self, eta: Array, extra: Array) -> tuple[Array, Array]:
        mean = self.link.cdf(eta)
        return mean, mean * np.exp(self.link.log_sf(eta)[0])

    def information(self, eta: Array, extra: Array) -> Array:
        # From the tails' slopes, since differences of a mean near 1 would lose it.
        return -self.link.log_cdf(eta, 1)[1] * self.link.log_sf(eta, 1)[1]

    def totals(self, y: Array) -> tuple[Array, Array]:
        return y[:, 0], y[:, 0] + y[:, 1]

    def n_trials(self, y: Array) -> Array:
        return y[:, 0] + y[:, 1]

    def saturated(self, y: Array) -> float:
        return multinomial_saturated(y[:, :2], y[:, 2])

    def guess(self, y: Array) -> Array:
        return self.link.quantile((y[:, 0] + 0.5) / (y[:, 0] + y[:, 1] + 1))

    def separation_direction(self, y: Array) -> Array:
        return (y[:, 1] == 0) * 1.0 - (y[:, 0] == 0)

    def marginalised(self, eta: Array, variance: Array, extra: Array) -> tuple[Array, Array] | None:
        # Under the probit the effect only widens the latent error (McCulloch 1994).
        return (eta / np.sqrt(1 + variance), extra) if self.link == Probit() else None

    def draw_at(self, y: Array, chances: Array, rng: np.random.Generator) -> Array:
        """New events and non-events, out of each row's trials, with those probabilities."""
        size = self.n_trials(y)
        hits = rng.binomial(size.astype(int), chances)
        return np.column_stack([hits, size - hits])


def score_moments(chances: Array) -> tuple[Array, Array]:
    """The mean and variance of the categories' numbers, from (categories, n, nodes) chances."""
    scores = np.arange(1.0, len(chances) + 1)[:, None, None]
    mean = (scores * chances).sum(axis=0)
    return mean, ((scores - mean) ** 2 * chances).sum(axis=0)


def multinomial_draws(sizes: Array, chances: Array, rng: np.random.Generator) -> Array:
    """Counts for each row, from its number of trials and its (n, categories) chances."""
    shares = chances / chances.sum(axis=1, keepdims=True)
    return rng.multinomial(sizes.astype(int), shares).astype(float)
