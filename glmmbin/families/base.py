"""What a response distribution must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.links import Link

SHORT_STEP = 1e-3  # in eta: over it the rule of `Family.rise` is exact to rounding


class ExtraDerivatives(NamedTuple):
    """Derivatives of the log-density in the m extra predictors."""

    first: Array  # (m, n, nodes)
    cross: Array  # (m, n, nodes), once more in eta
    second: Array  # (m, m, n, nodes)


class Own(NamedTuple):
    """A family's own parameters, for rows of a table."""

    values: Array  # the thresholds, or the log of the dispersion
    log_scale: Array  # (n,)

    def take(self, rows: slice) -> "Own":
        return Own(self.values, self.log_scale[rows])


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of one row given its linear predictor eta.

    `y` is an (n, columns) array whose last column holds the weights. A family's own parameters
    (thresholds, a dispersion) reach each row through extra linear predictors, and `obs` is
    `y` with those appended. `eta` is (n, nodes) throughout.
    """

    name: ClassVar[str]
    reads: ClassVar[str]  # the kind of response: "trials", "grades", "counts" or "numbers"
    dispersion: ClassVar[str | None] = None  # the name of a parameter fitted on the log scale
    no_dispersion: ClassVar[float] = np.nan  # the limit of that parameter at which it vanishes
    is_gaussian: ClassVar[bool] = False  # is the log-density a quadratic in eta?

    @property
    @abstractmethod
    def link_name(self) -> str:
        """The link as the summary prints it."""

    @abstractmethod
    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        """The weighted log-density less `constant`, and `order` derivatives in eta."""

    def slope(self, obs: Array, eta: Array) -> Array:
        """The first derivative alone, which some families have for less."""
        return self.log_density(obs, eta, 1)[1]

    def rise(self, obs: Array, origin: Array, eta: Array) -> Array:
        """The log-density at `eta` less that at the (n, 1) `origin`, however large the counts.

        Over a short step it is the integral of the slope, by Hermite's two-point rule.
        """
        before, after, step = (
            self.log_density(obs, origin, 2),
            self.log_density(obs, eta, 2),
            eta - origin,
        )
        integral = step * ((before[1] + after[1]) / 2 + step * (before[2] - after[2]) / 12)
        return np.where(np.abs(step) < SHORT_STEP, integral, after[0] - before[0])

    def working_weight(self, obs: Array, eta: Array) -> Array:
        """The weight of IWLS: the expected curvature where a family has it, else the observed."""
        return np.maximum(-self.log_density(obs, eta, 2)[2], 0)

    def extra_derivatives(self, obs: Array, eta: Array) -> ExtraDerivatives:
        """Overridden by the families that have parameters of their own."""
        none = np.empty((0, *eta.shape))
        return ExtraDerivatives(none, none, none[None][:0])

    @abstractmethod
    def constant(self, y: Array) -> float:
        """The part of the log-likelihood that is free of parameters, from the table's rows."""

    @abstractmethod
    def saturated(self, y: Array) -> float:
        """The log-likelihood from which the deviance is measured, with every constant."""

    @abstractmethod
    def pearson(self, obs: Array, eta: Array) -> Array:
        """(observed - expected) / sd of each row, for `eta` of shape (n,)."""

    @abstractmethod
    def guess(self, y: Array) -> Array:
        """A finite eta for each row, from its response alone."""

    @abstractmethod
    def expected(self, eta: Array, own: Own) -> Array:
        """(outcomes, n, nodes): the mean response, or each category's probability."""

    @abstractmethod
    def moments(self, eta: Array, own: Own) -> tuple[Array, Array]:
        """The mean and variance of one trial, count or number; categories score 1, 2, ..."""

    @abstractmethod
    def to_link(self, mean: Array) -> Array:
        """The inverse of `expected`."""

    @abstractmethod
    def draw(self, y: Array, eta: Array, own: Own, rng: np.random.Generator) -> Array:
        """New responses like the table's `y`, without its weights. `eta` is (n,)."""

    @abstractmethod
    def deviances(self, y: Array, eta: Array, own: Own) -> Array:
        """Twice each row's log-density at its best eta less that at the (n,) `eta`, unweighted."""

    @abstractmethod
    def latent_variance(self, mean: float, own: Own) -> float:
        """The family's own variance on the scale of eta, in a population with that mean."""

    def poolable(self, y: Array) -> tuple[Array, Array]:
        """What rows with one eta must share to become a single row, and what then adds up."""
        return y[:, :-1], y[:, -1:]

    def pooled(self, shared: Array, totals: Array) -> Array:
        """The `y` of such rows."""
        return np.hstack([shared, totals])

    def totals(self, y: Array) -> tuple[Array, Array]:
        """Each row's summed response, and the number of observations in it."""
        return y[:, 0], np.ones(len(y))

    def inflation(self, size: Array, own: Own) -> Array:
        """The variance of a row's total, over that of `size` independent observations."""
        return np.ones(len(size))

    def information(self, eta: Array, own: Own) -> Array:
        """The quasi-likelihood weight of one observation, for (n,) `eta`."""
        means, variances = self.moments(eta[:, None] + [-1e-4, 0, 1e-4], own)
        return ((means[:, 2] - means[:, 0]) / 2e-4) ** 2 / np.maximum(variances[:, 1], 1e-300)

    def guess_dispersion(self, y: Array) -> float:
        """A starting value for the parameter named by `dispersion`."""
        return 1.0

    def latent_sd(self, y: Array) -> float:
        """The size of a large random effect, on the scale of eta."""
        return 1.0

    def separation_direction(self, y: Array) -> Array:
        """+1 or -1 where a row's density rises all the way to eta = +-infinity, else 0."""
        return np.zeros(len(y))

    def n_trials(self, y: Array) -> Array:
        """Below 2 where a row cannot tell its own random effect from the family's noise."""
        return np.ones(len(y))


@dataclass(frozen=True)
class LinkedFamily(Family):
    """A family whose probabilities come from a latent variable with a choice of distribution."""

    link: Link

    @property
    def link_name(self) -> str:
        return str(self.link)

    def latent_sd(self, y: Array) -> float:
        return self.link.latent_sd

    def to_link(self, mean: Array) -> Array:
        return self.link.quantile(mean)

    def latent_variance(self, mean: float, own: Own) -> float:
        return self.link.variance * float(np.exp(2 * own.log_scale).mean())


def columns(obs: Array) -> Array:
    """The columns of `obs`, each (n, 1), so that they broadcast against eta.

    A third axis of `obs` gives each column of eta its own values.
    """
    return obs.T[:, :, None] if obs.ndim == 2 else obs.transpose(1, 0, 2)
