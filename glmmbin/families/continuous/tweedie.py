"""Positive amounts and exact zeros: a Poisson number of gamma amounts, added up.

The variance is phi mu^power. The extra predictors are log phi, and psi = logit(power - 1).
"""

import numpy as np
from scipy.special import expit

from glmmbin._arrays import Array
from glmmbin.families.base import NUMBERS, ExtraDerivatives, LogLinkFamily, Support, columns
from glmmbin.families.continuous.tweedie_series import log_factor
from glmmbin.families.predictors import BlockData, Display, Predictor, dispersion


def _moment_phi(data: BlockData) -> float:
    return float(data.y[:, 0].var() / data.y[:, 0].mean() ** 1.5)


POWER = Predictor(
    "power",
    Display(1.0, 2.0),
    start=1.5,
    limits=(
        "the power is 1, so the amounts are multiples of a Poisson count",
        "the power is 2, so the amounts are gamma",
    ),
)


class Tweedie(LogLinkFamily):
    name = "tweedie"
    response_type = NUMBERS
    support = Support(0.0, takes_low=True)
    other_links = ("inverse", "identity")
    predictors = (dispersion("phi", start=_moment_phi), POWER)

    @staticmethod
    def _parts(obs: Array, eta: Array) -> tuple[Array, Array, Array, Array]:
        """power - 1 and 2 - power; and y / scale and the mean number of amounts."""
        value, _, log_phi, psi = columns(obs)
        above, below = expit(psi), expit(-psi)
        scaled = value * np.exp(np.minimum(-above * eta - log_phi, 200)) / above
        return above, below, scaled, np.exp(np.minimum(below * eta - log_phi, 200)) / below

    def slope(self, obs: Array, eta: Array) -> Array:
        above, below, scaled, number = self._parts(obs, eta)
        return columns(obs)[1] * (above * scaled - below * number)

    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        value, weight, log_phi, psi = columns(obs)
        above, below, scaled, number = self._parts(obs, eta)
        terms = [-((-above) ** k) * scaled - below**k * number for k in range(order + 1)]
        terms[0] += log_factor(value, log_phi, psi)[0]
        return [weight * term for term in terms]

    def extra_derivatives(self, obs: Array, eta: Array) -> ExtraDerivatives:
        value, weight, log_phi, psi = columns(obs)
        above, below, scaled, number = self._parts(obs, eta)
        _, in_phi, in_psi, phi_phi, phi_psi, psi_psi = log_factor(value, log_phi, psi)
        both = above * below
        a, b = -below - both * eta, above - both * eta  # the slopes of their logs in psi
        bend, moved = both * (1 - (below - above) * eta), scaled * a + number * b
        first = [in_phi + scaled + number, in_psi - moved]
        cross = [below * number - above * scaled]
        cross.append(scaled * (above * a + both) + number * (both - below * b))
        last = psi_psi - scaled * (a * a + bend) - number * (b * b + bend)
        second = [[phi_phi - scaled - number, phi_psi + moved], [phi_psi + moved, last]]
        return ExtraDerivatives(*(weight * np.array(part) for part in (first, cross, second)))

    def saturated(self, y: Array) -> float:
        return 0.0

    def guess(self, y: Array) -> Array:
        return np.log(y[:, 0] + y[:, 0].mean() / 4)

    def separation_direction(self, y: Array) -> Array:
        return -1.0 * (y[:, 0] == 0)

    def moments(self, eta: Array, extra: Array) -> tuple[Array, Array]:
        log_phi, psi = columns(extra)
        return np.exp(eta), np.exp(log_phi + (1 + expit(psi)) * eta)

    def draw(self, y: Array, eta: Array, extra: Array, rng: np.random.Generator) -> Array:
        log_phi, psi = extra.T
        number = rng.poisson(np.minimum(np.exp(expit(-psi) * eta - log_phi) / expit(-psi), 1e17))
        scale = expit(psi) * np.exp(log_phi + expit(psi) * eta)
        return np.where(number > 0, np.maximum(rng.gamma(number * np.exp(-psi), scale), 1e-300), 0)[
            :, None
        ]

    def deviances(self, y: Array, eta: Array, extra: Array) -> Array:
        obs = np.column_stack([y, extra])
        etas = np.column_stack([eta, np.log(np.where(y[:, 0] > 0, y[:, 0], 1))])
        here, best = np.add(*self._parts(obs, etas)[2:]).T
        return 2 * (here - best * (y[:, 0] > 0))
