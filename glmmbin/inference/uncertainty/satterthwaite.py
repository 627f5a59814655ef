"""Satterthwaite's (1946) degrees of freedom, for any family.

An estimate's variance V depends on the variance parameters, and so has a sampling variance of its
own, which the delta method gives. The degrees of freedom are those of a chi-square with the same
relative spread: 2 V^2 / Var(V) (Giesbrecht and Burns 1985).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin._parallel import numerics
from glmmbin.design import Design, variance_components
from glmmbin.design.aggregate import merged
from glmmbin.estimators.estimate import Estimate
from glmmbin.inference.uncertainty.base import Degrees, variances
from glmmbin.likelihood.base import Kind, Likelihood, refined
from glmmbin.likelihood.choose import choose, from_sums, with_structures
from glmmbin.optimise import boundary, newton

STEP = 0.02  # standard errors: short for a difference, yet long beside an integrator's error
LONGEST_STEP = 0.01  # of a large effect, for a parameter that is barely determined
TOLERANCE = 1e-4  # standard errors, of an approximation's own iterations
MOST = 1e8  # more degrees of freedom are the rounding of a variance that does not move


class FixedCovariance(NamedTuple):
    """The fixed effects' covariance given the other parameters, and how that moves with them."""

    given: Array  # (fixed, fixed)
    changes: Array  # (directions, fixed, fixed): over one standard error, in independent directions

    def df(self, gradient: Array, other_variance: Any = 0.0) -> Array:
        """The degrees of freedom of estimates that also have some variance which is known."""
        own = gradient[..., : len(self.given)]
        spread = sum((variances(own, c) ** 2 for c in self.changes), np.zeros(own.shape[:-1]))
        with np.errstate(all="ignore"):
            df = 2 * (variances(own, self.given) + other_variance) ** 2 / spread
        return np.where((spread == 0) | (df > MOST), np.inf, df)


def independent_changes(slopes: Array, covariance: Array) -> Array:
    """Derivatives along the first axis, as changes over a unit of some uncorrelated parameters."""
    values, vectors = np.linalg.eigh(covariance)
    return np.tensordot((vectors * np.sqrt(np.maximum(values, 0))).T, slopes, 1)


def own_likelihood(design: Design, estimate: Estimate, seed: int) -> Likelihood:
    """The fit's approximation, if it is one, and else the exact likelihood."""
    kind = None if estimate.exact else estimate.likelihood
    # EP has a site for each row, so merging rows would change it.
    return choose(design if kind is Kind.EP else merged(design), seed, kind)


@dataclass(frozen=True, eq=False)
class Satterthwaite(Degrees):
    design: Design
    estimate: Estimate
    name: str = "Satterthwaite's degrees of freedom"

    @cached_property
    def _differences(self) -> tuple[FixedCovariance, Array]:
        """The covariance's changes, and the (fixed, parameters) slopes of the fixed effects."""
        design, params, covariance = self.design, self.estimate.params, self.estimate.covariance
        fixed = slice(design.n_fixed)
        free = ~boundary.pinned(design, params)  # about a boundary, all is symmetric
        free[design.phi] &= ~variance_components.vanished(design, covariance)
        free[fixed] = False
        with numerics():
            normal = self.estimate.likelihood is Kind.CLOSED_FORM
            if sums := normal and from_sums(design, params):
                # However rough, its score and its information on the fixed effects are exact.
                likelihood, tolerance = with_structures(sums, design), 1.0
            else:
                likelihood, tolerance = own_likelihood(design, self.estimate, 0), TOLERANCE
            centre = (
                likelihood.surrogate(params, tolerance)
                if likelihood.quasi or sums
                else refined(likelihood, params)[0]
            )
            given, moves = newton.invert(centre.information[fixed, fixed]), 0 * covariance[fixed]
            slopes = np.zeros((len(params), *given.shape))
            for j in np.flatnonzero(free):
                size = min(STEP * np.sqrt(covariance[j, j]), LONGEST_STEP)
                step = size * (np.arange(len(params)) == j)
                up, down = (likelihood.surrogate(params + s, tolerance) for s in (step, -step))
                above, below = (newton.invert(p.information[fixed, fixed]) for p in (up, down))
                slopes[j] = (above - below) / (2 * size)
                moves[:, j] = given @ (up.score - down.score)[fixed] / (2 * size)
        changes = independent_changes(slopes[free], covariance[np.ix_(free, free)])
        return FixedCovariance(given, changes), moves

    def with_variances_unknown(self) -> Array:
        """REML's covariance, with what the fixed effects inherit from the variances' errors."""
        carry = np.eye(self.design.n_params)
        carry[: self.design.n_fixed] += self._differences[1]
        return carry @ self.estimate.covariance @ carry.T

    def each(self, gradient: Array, added_variance: Any) -> Array:
        rest = slice(self.design.n_fixed, None)
        others = variances(gradient[..., rest], self.estimate.covariance[rest, rest])
        return self._differences[0].df(gradient, others + added_variance)

    def joint(self, gradient: Array) -> tuple[float, float]:
        """Fai and Cornelius's (1996): the F with the mean of a sum of independent squared t's."""
        own = gradient[:, : self.design.n_fixed]
        axes = np.linalg.eigh(own @ self._differences[0].given @ own.T)[1]
        df = self.each(axes.T @ gradient, 0.0)
        if df.min() <= 2:  # then there is no mean to match
            return float(min(df.mean(), 2)), 1.0
        with np.errstate(divide="ignore"):
            return float(2 + 1 / np.mean(1 / (df - 2))), 1.0
