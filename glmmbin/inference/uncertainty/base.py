"""The one source of every standard error, Wald interval and Wald test."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtri, stdtr, stdtrit

from glmmbin._arrays import Array
from glmmbin.errors import FitError


def normal_quantile(alpha: Any) -> float:
    """The normal quantile of a two-sided interval, once `alpha` is checked."""
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise FitError(f"alpha must lie between 0 and 1, not {alpha!r}; 0.05 gives 95% intervals")
    return float(-ndtri(float(alpha) / 2))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The sampling distribution of a fit's parameters. A gradient's last axis runs over them."""

    covariance: Array

    def df(self, gradient: Array) -> Array:
        """The degrees of freedom of each estimate's test: infinite, for the normal distribution."""
        return np.full(gradient.shape[:-1], np.inf)

    def of(self, estimate: Any, gradient: Array, added_variance: Any = 0.0) -> "Estimated":
        """Functions of the parameters, by the delta method."""
        return Estimated(np.asarray(estimate, float), gradient, self, added_variance)

    def covariance_of(self, gradient: Array) -> Array:
        return gradient @ self.covariance @ gradient.T

    @cached_property
    def root(self) -> Array:
        """A matrix R with R R' equal to the covariance."""
        sds = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(sds, sds))
        return sds[:, None] * vectors * np.sqrt(np.maximum(values, 0))

    def joint_p(self, statistic: float, rank: int, gradient: Array) -> float:
        """The p-value of Wald's statistic for the estimates with those gradients, of that rank."""
        df = self.df(gradient).min()
        return float(chdtrc(rank, statistic) if np.isinf(df) else fdtrc(rank, df, statistic / rank))


@dataclass(frozen=True, eq=False)
class Estimated:
    """An array of estimates, with their errors, intervals and tests against zero."""

    estimate: Array
    gradient: Array  # NaN for an estimate on a boundary, which has no standard error
    uncertainty: Uncertainty
    added_variance: Any = 0.0  # of a random effect that is predicted, given the parameters

    def __getitem__(self, chosen: Any) -> "Estimated":
        return replace(self, estimate=self.estimate[chosen], gradient=self.gradient[chosen])

    def __sub__(self, other: "Estimated") -> "Estimated":
        return self.uncertainty.of(self.estimate - other.estimate, self.gradient - other.gradient)

    @cached_property
    def se(self) -> Array:
        variance = (self.gradient @ self.uncertainty.covariance * self.gradient).sum(axis=-1)
        return np.sqrt(np.maximum(variance, 0) + self.added_variance)

    @property
    def df(self) -> Array:
        return self.uncertainty.df(self.gradient)

    @property
    def statistic(self) -> Array:
        with np.errstate(all="ignore"):
            return self.estimate / self.se

    @property
    def p(self) -> Array:
        return 2 * stdtr(self.df, -np.abs(self.statistic))

    def critical(self, alpha: Any) -> Array:
        """The multiple of each standard error that makes a two-sided interval."""
        df, quantile = self.df, np.full(self.estimate.shape, normal_quantile(alpha))
        quantile[np.isfinite(df)] = -stdtrit(df[np.isfinite(df)], alpha / 2)
        return quantile

    def limits(self, alpha: Any) -> tuple[Array, Array]:
        half = self.critical(alpha) * self.se
        return self.estimate - half, self.estimate + half

    def table(self, index: Any, alpha: Any) -> pd.DataFrame:
        """A row for each: `estimate`, `se`, `lower`, `upper`, `z` and `p`."""
        columns = self.estimate, self.se, *self.limits(alpha), self.statistic, self.p
        return pd.DataFrame(np.transpose(columns), index, TESTED)


TESTED = ["estimate", "se", "lower", "upper", "z", "p"]
