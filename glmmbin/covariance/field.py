"""What a correlation between the levels of a term must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from glmmbin._arrays import Array, Index, Mask, runs

# Added to the diagonal, so that a singular correlation matrix still has a Cholesky factor.
JITTER = 1e-10


class Places(NamedTuple):
    """Where levels lie. Those of different blocks are independent."""

    positions: np.ndarray
    blocks: Index

    def take(self, levels: np.ndarray | slice) -> "Places":
        return Places(self.positions[levels], self.blocks[levels])


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """A correlation between levels: each column of u is N(0, `matrix`), not N(0, I).

    `rho` holds the field's own parameters. The matrix is `scale` times the one that users know,
    so that an sd of 1 is a large effect whatever `rho` is.
    """

    places: Places
    n_params: ClassVar[int] = 0

    @abstractmethod
    def scale(self, rho: Array) -> float: ...

    @abstractmethod
    def between(self, others: Places, rho: Array) -> Array:
        """The (others, levels) covariance of u at other places with u at the levels."""

    @abstractmethod
    def variances(self, others: Places, rho: Array) -> Array:
        """The variance of u at some places."""

    @abstractmethod
    def matrix(self, rho: Array) -> Array:
        """The covariance of u among the levels."""

    @abstractmethod
    def take(self, levels: Index) -> Self:
        """The same field at some of its levels."""

    def reaches(self, others: Places) -> Mask:
        """The places that may be correlated with some level."""
        return np.ones(len(others.blocks), bool)

    def pieces(self) -> list[tuple[Index, Self]]:
        """The levels in independent sets of a convenient size, each with its field."""
        sizes = np.bincount(self.places.blocks)
        order = np.argsort(self.places.blocks, kind="stable")
        ends = np.append(0, np.cumsum(sizes))
        sets = [order[ends[run.start] : ends[run.stop]] for run in runs(sizes, 200)]
        return [(levels, self.take(levels)) for levels in sets if len(levels)]

    def root(self, rho: Array) -> Array:
        """The upper triangular C with C C' = `matrix`."""
        return np.asfortranarray(np.linalg.cholesky(self.matrix(rho)[::-1, ::-1])[::-1, ::-1])

    def derivative(self, rho: Array) -> Array:
        """The derivative of `matrix` in rho, for a field with one parameter."""
        step = 1e-4
        return (self.matrix(rho + step) - self.matrix(rho - step)) / (2 * step)
