"""How draws are carried along as theta moves in some directions.

A direction changes B = Z Lambda by B_j. A draw's deviation w then moves u by -inv(P) B' W B_j w,
and eta by B_j w and B times that.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from glmmbin._arrays import Array, Index, Sparse, scatter
from glmmbin.design import Design
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation
from glmmbin.likelihood.sampling.draws import BATCH_CELLS

FEW_LEVELS = 128  # up to which a product with each level's flow is quicker than a solve
WORTH_MIXING = 0.6  # directions for each entry of Lambda, up to which they are the quicker


def _compact(matrix: Array) -> Array | Sparse:
    """The matrix in the form that multiplies sooner. Levels that share no rows leave zeros."""
    return csr_array(matrix) if 10 * np.count_nonzero(matrix) < matrix.size else matrix


class Flow:
    """One B_j, with `values[i]` at the `places[i]` among the `size` effects that it reads."""

    def __init__(
        self, gaussian: GaussianApproximation, values: Array, places: Index, size: int
    ) -> None:
        self._gaussian, self.transposed = gaussian, scatter(values, places, size)
        self.matrix = self.transposed.T
        self.weighted = scatter(gaussian.weigh(values), places, size).T
        self._pull = -(gaussian.z_lambda_t @ self.weighted).tocsr()
        self._by_level = None
        if size <= FEW_LEVELS and math.prod(self.matrix.shape) <= BATCH_CELLS:
            self._by_level = [_compact(own) for own in self._solved(np.eye(size))]

    def __call__(self, effects: Array) -> list[Array]:
        """How eta and u move, given the (size, draws) deviations of the effects that it reads."""
        if self._by_level is None:
            return self._solved(effects)
        return [matrix @ effects for matrix in self._by_level]

    def _solved(self, effects: Array) -> list[Array]:
        gaussian, direct = self._gaussian, self.matrix @ effects
        if gaussian.factor.is_stiff:
            u = gaussian.response(-gaussian.weigh(direct))
        else:
            u = gaussian.factor.solve(self._pull @ effects)
        direct += gaussian.z_lambda @ u
        return [direct, u]


class FlowGroup(NamedTuple):
    """Consecutive directions that read the same effects."""

    directions: slice
    span: slice  # of u
    flows: list[Flow]


def _basis(block: Array) -> Array:
    """Orthonormal columns that span a term's (entries, parameters) tangent; or all its entries."""
    block = block[:, block.any(axis=0)]
    few = 0 < block.shape[1] <= WORTH_MIXING * len(block)
    return np.linalg.qr(block)[0] if few else np.eye(len(block))


def bases(design: Design, tangent: Array | None) -> list[Array]:
    """Each term's directions, given a `Likelihood.tangent`."""
    tangent = np.eye(design.n_params) if tangent is None else tangent
    return [_basis(tangent[place]) for place in design.term_params]


def embedding(design: Design, by_term: list[Array]) -> Array:
    """The matrix from the coefficients and those directions to all the parameters."""
    return block_diag(np.eye(design.phi.stop), *(own for own in by_term if own.size))


def groups(gaussian: GaussianApproximation, by_term: list[Array]) -> list[FlowGroup]:
    """The flows of each term's directions, in order."""
    design, layout, found = gaussian.design, gaussian.layout, list[FlowGroup]()

    def add(span: slice, flows: list[Flow]) -> None:
        start = found[-1].directions.stop if found else 0
        found.append(FlowGroup(slice(start, start + len(flows)), span, flows))

    for term, columns, basis in zip(design.terms, design.term_columns, by_term, strict=True):
        (rows, cols), size = term.structure.entries, term.structure.size
        if basis.shape[1] == len(basis):  # entries of one row share a flow
            shared = {
                row: Flow(gaussian, term.z[:, row, None], term.codes, term.n_levels)
                for row in np.unique(rows)
            }
            for own in np.split(np.arange(len(rows)), 1 + np.flatnonzero(np.diff(cols))):
                if len(own):
                    add(layout.spans[columns][cols[own[0]]], [shared[row] for row in rows[own]])
        else:
            span = next(own.span for own in layout.groupings if columns.start in own.columns)
            changes = np.zeros((basis.shape[1], size, size))
            changes[:, rows, cols] = basis.T
            places, count = layout.index[:, columns] - span.start, span.stop - span.start
            add(span, [Flow(gaussian, term.z @ own, places, count) for own in changes])
    return found
