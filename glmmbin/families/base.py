"""What a response distribution must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin.families.predictors import Predictor
from glmmbin.links import Link

SHORT_STEP = 1e-3  # in eta: over it the rule of `Family.rise` is exact to rounding
STEP = 1e-4  # in eta, for the slope of a mean
REACH = 8.5  # sds; the rest of a normal distribution is below rounding


class ResponseType(NamedTuple):
    name: str
    of_trials: bool = False  # do its columns count the outcomes of a row's trials?
    categorical: bool = False  # is a prediction a probability for each category?


TRIALS, GRADES = ResponseType("trials", True), ResponseType("grades", True, True)
COUNTS, NUMBERS = ResponseType("counts"), ResponseType("numbers")


class ExtraDerivatives(NamedTuple):
    """Derivatives of the log-density in the m values of the extra predictors."""

    first: Array  # (m, n, nodes)
    cross: Array  # (m, n, nodes), once more in eta
    second: Array  # (m, m, n, nodes)


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of one row, given its linear predictors: eta, and those in `predictors`.

    `y` is an (n, columns) array whose last column holds the weights. `extra` is the (n, m) values
    of the other predictors, and `obs` is `y` with those appended. `eta` is (n, nodes) unless said.
    """

    name: ClassVar[str]
    response_type: ClassVar[ResponseType]
    predictors: ClassVar[tuple[Predictor, ...]] = ()
    model_name: ClassVar[str] = "Generalized linear"
    is_gaussian: ClassVar[bool] = False  # is the log-density a quadratic in eta, which is the mean?

    @property
    @abstractmethod
    def link_name(self) -> str:
        """eta's link, as the summary prints it."""

    @abstractmethod
    def to_link(self, mean: Array) -> Array:
        """eta, from the mean."""

    @abstractmethod
    def inverse_link(self, eta: Array) -> Array:
        """The mean, from eta."""

    @abstractmethod
    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        """The weighted log-density less `constant`, and `order` derivatives in eta."""

    @abstractmethod
    def moments(self, eta: Array, extra: Array) -> tuple[Array, Array]:
        """The mean and variance of one trial, count or number; categories score 1, 2, ..."""

    @abstractmethod
    def draw(self, y: Array, eta: Array, extra: Array, rng: np.random.Generator) -> Array:
        """New responses like the table's `y`, without its weights. `eta` is (n,)."""

    @abstractmethod
    def deviances(self, y: Array, eta: Array, extra: Array) -> Array:
        """Twice each row's log-density at its best eta less that at the (n,) `eta`, unweighted."""

    @abstractmethod
    def saturated(self, y: Array) -> float:
        """The log-likelihood from which the deviance is measured, with every constant."""

    @abstractmethod
    def guess(self, y: Array) -> Array:
        """A finite eta for each row, from its response alone."""

    @abstractmethod
    def latent_variance(self, mean: float, extra: Array) -> float:
        """The family's own variance on the scale of eta, in a population with that mean."""

    def constant(self, y: Array) -> float:
        """The part of the table's log-likelihood that `log_density` leaves out."""
        return 0.0

    def extra_derivatives(self, obs: Array, eta: Array) -> ExtraDerivatives:
        """The log-density's derivatives in `extra`. A family with `predictors` must give them."""
        none = np.empty((0, *eta.shape))
        return ExtraDerivatives(none, none, none[None][:0])

    @classmethod
    def keywords(cls) -> dict[str, str | None]:
        """The arguments of `GLMM` that belong to its predictors, with their defaults."""
        return {p.keyword: p.default for p in cls.predictors if p.keyword}

    def slope(self, obs: Array, eta: Array) -> Array:
        """The log-density's first derivative alone, which some families have for less."""
        return self.log_density(obs, eta, 1)[1]

    def rise(self, obs: Array, origin: Array, eta: Array) -> Array:
        """The log-density at `eta` less that at the (n, 1) `origin`, however large the counts.

        Over a short step it is the integral of the slope, by Hermite's two-point rule.
        """
        before, after = self.log_density(obs, origin, 2), self.log_density(obs, eta, 2)
        step = eta - origin
        integral = step * ((before[1] + after[1]) / 2 + step * (before[2] - after[2]) / 12)
        return np.where(np.abs(step) < SHORT_STEP, integral, after[0] - before[0])

    def expected(self, eta: Array, extra: Array) -> Array:
        """The (outcomes, n, nodes) mean response, or probability of each category."""
        return self.inverse_link(eta)[None]

    def totals(self, y: Array) -> tuple[Array, Array]:
        """Each row's summed response, and the number of observations in it."""
        return y[:, 0], np.ones(len(y))

    def inflation(self, size: Array, extra: Array) -> Array:
        """The variance of a row's total, over that of `size` independent observations."""
        return np.ones(len(size))

    def pearson(self, y: Array, eta: Array, extra: Array) -> Array:
        """Each row's (observed - expected) / sd, for (n,) `eta`."""
        (total, size), (mean, variance) = self.totals(y), self.moments(eta[:, None], extra)
        variance = np.maximum(variance[:, 0] * self.inflation(size, extra), 1e-300)
        return (total / size - mean[:, 0]) * np.sqrt(y[:, -1] * size / variance)

    def information(self, eta: Array, extra: Array) -> Array:
        """The quasi-likelihood weight of one observation, for (n,) `eta`."""
        means, variances = self.moments(eta[:, None] + [-STEP, 0, STEP], extra)
        return ((means[:, 2] - means[:, 0]) / (2 * STEP)) ** 2 / np.maximum(variances[:, 1], 1e-300)

    def working_weight(self, y: Array, eta: Array, extra: Array) -> Array:
        """Each of the table's rows' weight in iterative least squares, for (n,) `eta`."""
        size = self.totals(y)[1]
        return y[:, -1] * size * self.information(eta, extra) / self.inflation(size, extra)

    def design_weight(self, obs: Array, eta: Array) -> Array:
        """The `working_weight` of the design's rows, from their `obs`."""
        y, extra = np.split(obs, [obs.shape[1] - len(self.predictors)], axis=1)
        return self.working_weight(y, eta, extra)

    def design_rows(self, y: Array) -> tuple[Index, Array]:
        """The table's row behind each of the design's, and the `y` that `log_density` reads."""
        return np.arange(len(y)), y

    def poolable(self, y: Array) -> tuple[Array, Array]:
        """What rows with one eta must share to become a single row, and what then adds up."""
        return y[:, :-1], y[:, -1:]

    def pooled(self, shared: Array, totals: Array) -> Array:
        """The `y` of such rows."""
        return np.hstack([shared, totals])

    def n_trials(self, y: Array) -> Array:
        """Each design row's trials: with one, it cannot tell its own effect from the noise."""
        return np.ones(len(y))

    def latent_sd(self, y: Array) -> float:
        """The size of a large random effect, on the scale of eta."""
        return 1.0

    def link_origin(self, extra: Array) -> Array:
        """The eta that marginal means on the link scale show as zero."""
        return np.zeros(len(extra))

    def normal_grid(self, sd: float, extra: Array) -> tuple[float, float]:
        """The spacing and the reach, in sds, of a grid that averages over a normal effect."""
        return 0.5, REACH

    def marginalised(self, eta: Array, variance: Array, extra: Array) -> tuple[Array, Array] | None:
        """The (n,) eta and the `extra` that give the mean over a normal effect, if any do."""
        return None

    def separation_direction(self, y: Array) -> Array:
        """+1 or -1 where a row's density rises all the way to eta = +-infinity, else 0."""
        return np.zeros(len(y))

    def separation_constraints(self, y: Array, x: Array, extra: Array) -> tuple[Array, Array]:
        """Rows a that need `a @ direction >= 0` if no density is to fall, and those that need 0.

        A direction is in the fixed effects, and `extra` has the design's columns for any in phi.
        """
        side = self.separation_direction(y)
        return x[side != 0] * side[side != 0, None], x[side == 0]


@dataclass(frozen=True)
class LinkedFamily(Family):
    """A family whose probabilities come from a latent variable with a choice of distribution."""

    link: Link

    @property
    def link_name(self) -> str:
        return str(self.link)

    def to_link(self, mean: Array) -> Array:
        return self.link.quantile(mean)

    def inverse_link(self, eta: Array) -> Array:
        return self.link.cdf(eta)

    def latent_sd(self, y: Array) -> float:
        return self.link.latent_sd

    def latent_variance(self, mean: float, extra: Array) -> float:
        return self.link.variance

    def normal_grid(self, sd: float, extra: Array) -> tuple[float, float]:
        return min(0.5, 0.3 / max(sd, 1e-9)), REACH  # the step must resolve the link's curve


def columns(obs: Array) -> Array:
    """The columns of `obs` or `extra`, each (n, 1), so that they broadcast against eta.

    A third axis gives each column of eta its own values.
    """
    return obs.T[:, :, None] if obs.ndim == 2 else obs.transpose(1, 0, 2)
