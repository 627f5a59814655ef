"""The unit of work of a quadrature pass."""

from dataclasses import dataclass

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin.design import Design
from glmmbin.likelihood import hermite
from glmmbin.likelihood.density.direct import Density
from glmmbin.likelihood.quadrature.adaptive_nodes import RowTerms
from glmmbin.likelihood.quadrature.forest import Forest


@dataclass(frozen=True)
class TreeBlock:
    """Trees that share a rule, with everything that a pass needs."""

    design: Design
    density: Density
    depths: Index  # of the design's axes
    forest: Forest
    copies: Array  # (trees,): how many clusters each tree stands for
    rows: RowTerms
    placement: Array
    counts: tuple[int, ...]

    @property
    def grid(self) -> Array:
        return hermite.grid(self.counts)

    def eta(self) -> Array:
        """The (rows, nodes) linear predictor."""
        per_row = self.forest.down(self.forest.depth - 1, self.placement)
        coefficients = np.einsum("an,abn->bn", self.rows.loadings, per_row)
        coefficients[0] += self.rows.fixed
        if self.grid.shape[1] < 40:  # then inner loops are longer along the rows
            return (self.grid.T @ coefficients).T
        return coefficients.T @ self.grid

    def leaf_codes(self) -> Index:
        return self.forest.down(self.forest.depth - 1, np.arange(self.forest.n_leaves))
