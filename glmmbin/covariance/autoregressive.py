"""`ar1(0 + time|g)` and `ar1(1|row, col)`: a correlation of r ** lag along each coordinate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from glmmbin._arrays import Array, Index, Mask, Sparse
from glmmbin.covariance.field import JITTER, Field, FieldTransform, Places
from glmmbin.covariance.whitening import Whitening

LARGEST = 1 - 1e-6  # a correlation that stands for 1, and leaves the matrix an inverse


class CorrelationTransform(FieldTransform):
    """The correlation is the cosine of rho."""

    kind, upper, limits = "corr", np.pi, (1.0, -1.0)

    def value(self, rho: float) -> float:
        return LARGEST * np.cos(rho)

    def rho(self, value: float) -> float:
        return np.arccos(np.clip(value / LARGEST, -1, 1))

    def start(self) -> float:
        return self.rho(0.4)

    def ladder(self) -> list[float]:
        return [self.rho(value) for value in (-0.9, -0.5, 0, 0.5, 0.8, 0.95)]


class Innovations(NamedTuple):
    """A series as u[i] = carry[i] u[i - 1] + sd[i] e[i], for standard normal e."""

    carry: Array  # zero at the start of each block
    sd: Array

    @property
    def _bands(self) -> Array:
        """The lower bidiagonal D with e = D u, as LAPACK stores it."""
        return np.array([1 / self.sd, np.roll(-self.carry / self.sd, -1)])

    def coloured(self, e: Array) -> Array:
        """u, from e."""
        return lapack.dtbtrs(self._bands, e, uplo="L")[0]

    def covariance(self, values: Array) -> Array:
        """The correlation matrix times some values."""
        return self.coloured(lapack.dtbtrs(self._bands, values, uplo="L", trans="T")[0])

    def precision(self) -> Array:
        """The diagonal and the subdiagonal of that matrix's inverse."""
        own, next_ = self._bands
        return np.array([own**2 + next_**2, next_ * np.roll(own, -1)])


def banded_product(bands: Array, values: Array) -> Array:
    """A symmetric tridiagonal matrix, in the form of `Innovations.precision`, times values."""
    diagonal, below = bands.reshape(2, -1, *[1] * (values.ndim - 1))
    found = diagonal * values
    found[1:] += below[:-1] * values[:-1]
    found[:-1] += below[:-1] * values[1:]
    return found


@dataclass(frozen=True, eq=False)
class Autoregressive(Field):
    """Its positions are whole numbers, and its levels are in order of block and position."""

    @property
    def transforms(self) -> tuple[FieldTransform, ...]:
        return (CorrelationTransform(),) * self.places.positions.shape[1]

    @property
    def is_series(self) -> bool:
        """Has it one coordinate? A level then depends on the others through its neighbours."""
        return self.n_params == 1

    def scale(self, rho: Array) -> float:
        return 1.0

    def between(self, others: Places, rho: Array) -> Array:
        found = 1.0 * (others.blocks[:, None] == self.places.blocks)
        for theirs, ours, angle in zip(
            others.positions.T, self.places.positions.T, rho, strict=True
        ):
            (theirs, rows), (ours, cols) = (
                np.unique(p, return_inverse=True) for p in (theirs, ours)
            )
            powers = CorrelationTransform().value(angle) ** np.abs(theirs[:, None] - ours)
            found *= np.where(np.abs(powers) < 1e-50, 0, powers)[rows][:, cols]  # no subnormals
        return found

    def reaches(self, others: Places) -> Mask:
        return np.isin(others.blocks, self.places.blocks)

    def variances(self, others: Places, rho: Array) -> Array:
        return np.ones(len(others.blocks))

    def matrix(self, rho: Array) -> Array:
        return self.between(self.places, rho) + JITTER * np.eye(len(self.places.blocks))

    def take(self, levels: Index) -> Self:
        return replace(self, places=self.places.take(levels))

    @cached_property
    def _gaps(self) -> Array:
        """The lag of each level of a series from the one before; zero if it is the first."""
        follows = np.diff(self.places.blocks, prepend=self.places.blocks[0] - 1) == 0
        return np.diff(self.places.positions[:, 0], prepend=0) * follows

    def innovations(self, rho: Array) -> Innovations:
        carry = CorrelationTransform().value(rho[0]) ** self._gaps * (self._gaps > 0)
        return Innovations(carry, np.sqrt(1 - carry**2))

    def precision_derivative(self, rho: Array) -> tuple[Array, float]:
        """The derivatives in rho of a series' `Innovations.precision`, and of its log det."""
        (carry, sd), gaps = self.innovations(rho), self._gaps
        change = gaps * CorrelationTransform().value(rho[0]) ** np.maximum(gaps - 1, 0)
        change *= -LARGEST * np.sin(rho[0]) / sd**4
        own = 2 * carry * change
        bands = np.array([own + np.roll(own, -1), np.roll(-(1 + carry**2) * change, -1)])
        return bands, float(own @ sd**2)

    def whitening(self, rho: Array) -> Whitening:
        if not self.is_series:
            return super().whitening(rho)
        (carry, sd), order = self.innovations(rho), np.arange(len(self._gaps))
        earlier = np.where(self._gaps > 0, order - 1, -1)
        return Whitening.of(earlier[:, None], carry[:, None], sd**2, order)

    def links(self) -> Sparse:
        return self.whitening(np.zeros(1)).precision if self.is_series else super().links()

    def colouring(self, rho: Array) -> Callable[[Array], Array]:
        return self.innovations(rho).coloured if self.is_series else super().colouring(rho)

    def screen(self, others: Places) -> Index:
        if not self.is_series:
            return super().screen(others)
        ours, theirs = (p.blocks + 1j * p.positions[:, 0] for p in (self.places, others))
        after = np.searchsorted(ours, theirs)  # complex numbers sort by block, then by position
        return np.unique(np.clip([after - 1, after], 0, len(ours) - 1))
