"""The blocked Cholesky factor of P = Lambda' Z' W Z Lambda + I.

With the largest grouping first, P = L L' and L = [[L1, 0], [F', L2]]. L1 is block-diagonal and F
is sparse, so only L2, the factor of the Schur complement, is dense.

A field has inv(R) in place of I. With R = C C' and the data's part S of the Schur complement,
inv(L2) = inv(chol(C' S C + I)) C'. That needs no inverse of R, and is still lower triangular.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from glmmbin._arrays import Array, Index, Sparse, runs, scatter
from glmmbin._parallel import map_blocks
from glmmbin.integration.gaussian.prior import Prior

COMPILED_WORK = 5e7  # entries of F times dense effects, from which compiled loops repay loading


def _gram(left: Sparse, right: Sparse) -> Array:
    """left @ right.T as an array, by dense products when the operands are full enough."""
    if left.nnz > 0.05 * left.shape[0] * left.shape[1]:
        return left.toarray() @ right.toarray().T
    return (left @ right.T).toarray()


def _sandwich(data: Array | Sparse, roots: list[tuple[slice, Array]]) -> Array:
    """C' S C, where C is the identity outside the roots' spans."""
    result = data.copy() if isinstance(data, np.ndarray) else data.toarray()
    for span, root in roots:
        result[:, span] = data[:, span] @ root
    for span, root in roots:
        result[span] = blas.dtrmm(1.0, root, result[span].T, side=1).T
    return result


def _times_root(matrix: Array, root: Array) -> Array:
    return blas.dtrmm(1.0, root, matrix, side=1, trans_a=1)


class Moments(NamedTuple):
    """The parts of the inverse of P that are needed, without forming the whole of it."""

    leverage: Array  # (n, axes): the covariance of a row's eta with each of its effects
    first: Array  # (levels, effects, effects) for the first grouping
    rest: Array  # dense, for all other groupings


class Factor:
    """Raises `LinAlgError` when P is not positive definite, which negative weights can cause."""

    def __init__(self, prior: Prior, loadings: Array, weight: Array) -> None:
        layout = prior.layout
        self.layout, self._weight = layout, weight
        n_first, size = layout.n_first, len(layout.first)
        self._starts = np.flatnonzero(np.diff(layout.first_codes, prepend=-1))
        first, self._rest = loadings[:, layout.first], loadings[:, layout.rest]
        blocks = np.add.reduceat(
            (first * weight[:, None])[:, :, None] * first[:, None], self._starts
        )
        blocks += np.diag(layout.prior[:size])
        if size != 1:
            self._inverse1 = np.linalg.inv(np.linalg.cholesky(blocks))
        elif blocks.min() > 0:
            self._inverse1 = blocks**-0.5
        else:
            raise np.linalg.LinAlgError("a block is not positive definite")
        self.log_det = -2 * np.log(np.einsum("gaa->ga", self._inverse1)).sum()
        pattern = np.arange(len(blocks) + 1)
        self._solve1 = sparse.csr_array((0, 0))
        if size:
            self._solve1 = sparse.bsr_array((self._inverse1, pattern[:-1], pattern)).tocsr()
        self._solve1_t = self._solve1.T
        self._first = np.einsum("nab,nb->na", self._inverse1[layout.first_codes], first)
        self._rest_index = layout.index[:, layout.rest] - n_first
        self._n_rest = layout.size - n_first
        if not self._n_rest:
            return
        rest = scatter(self._rest, self._rest_index, self._n_rest)
        weighted = scatter(self._rest * weight[:, None], self._rest_index, self._n_rest)
        self._cross = (
            scatter(self._first, layout.index[:, layout.first], n_first).tocsr() @ weighted.T
        )
        self._cross_t = self._cross.T
        entries, cells = self._cross.nnz, n_first * self._n_rest
        self._compiled = entries * self._n_rest > COMPILED_WORK and entries < 0.05 * cells
        roots = [(self._in_rest(span), root) for span, root in prior.roots]
        if roots:
            data = weighted @ rest.T - self._cross_t @ self._cross
            self._data = data.toarray() if data.nnz > 0.05 * self._n_rest**2 else data.tocsr()
            schur = _sandwich(self._data, roots)
        elif self._compiled:
            from glmmbin.integration.gaussian import pairs

            schur = np.ascontiguousarray(_gram(weighted, rest))
            pairs.subtract_gram(self._cross, schur)
        else:
            schur = _gram(weighted, rest) - _gram(self._cross_t, self._cross_t)
        schur[np.diag_indices(self._n_rest)] += layout.prior[n_first:]
        lower, failed = lapack.dpotrf(schur.T, lower=True, overwrite_a=True)
        if failed or not np.isfinite(np.diag(lower)).all():
            raise np.linalg.LinAlgError("the Schur complement is not positive definite")
        self.log_det += 2 * np.log(np.diag(lower)).sum()
        self._inverse2 = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        for span, root in roots:
            self._inverse2[:, span] = _times_root(self._inverse2[:, span], root)

    @cached_property
    def single(self) -> "Factor":
        """One whose `forward` and `backward` work in single precision."""
        twin = copy(self)
        twin._solve1 = self._solve1.astype(np.float32)
        twin._solve1_t = twin._solve1.T
        if self._n_rest:
            twin._cross, twin._inverse2 = (
                a.astype(np.float32) for a in (self._cross, self._inverse2)
            )
            twin._cross_t = twin._cross.T
        return twin

    def _in_rest(self, span: slice) -> slice:
        return slice(span.start - self.layout.n_first, span.stop - self.layout.n_first, span.step)

    def marginal_precision(self, span: slice, moments: Moments) -> Array:
        """B' inv(cov(working response)) B on one axis of a field: S - S inv(L2 L2') S."""
        rows = self._data[self._in_rest(span)]
        return np.asarray(rows[:, self._in_rest(span)] - rows @ (rows @ moments.rest).T)

    def forward(self, values: Array) -> Array:
        """inv(L) @ values: a gradient in u to one in standard coordinates."""
        first = self._solve1 @ values[: self.layout.n_first]
        if not self._n_rest:
            return first
        rest = self._inverse2 @ (values[self.layout.n_first :] - self._cross_t @ first)
        return np.concatenate([first, rest])

    def backward(self, values: Array) -> Array:
        """inv(L') @ values: standard normal draws to draws with covariance inv(P)."""
        if not self._n_rest:
            return self._solve1_t @ values
        rest = self._inverse2.T @ values[self.layout.n_first :]
        first = self._solve1_t @ (values[: self.layout.n_first] - self._cross @ rest)
        return np.concatenate([first, rest])

    def solve(self, values: Array) -> Array:
        """inv(P) @ values."""
        return self.backward(self.forward(values))

    def moments(self) -> Moments:
        layout, size = self.layout, len(self.layout.first)
        leverage = np.empty(layout.index.shape)
        # First for v = L1' u, whose covariance is I + F S F' with S the inverse Schur complement.
        blocks = np.tile(np.eye(size), (len(self._starts), 1, 1))
        pull, rest = np.zeros(self._first.shape), np.empty((0, 0))
        if self._n_rest:
            rest = lapack.dlauum(self._inverse2, lower=True)[0].T
            rest += np.triu(rest, 1).T
            self._fill_cross_moments(rest, leverage, pull)
            outer = (pull * self._weight[:, None])[:, :, None] * self._first[:, None]
            blocks += np.add.reduceat(outer, self._starts)
        codes, inverse = layout.first_codes, self._inverse1
        whitened = np.einsum("nab,nb->na", blocks[codes], self._first) - pull
        leverage[:, layout.first] = np.einsum("nba,nb->na", inverse[codes], whitened)
        return Moments(leverage, np.einsum("gba,gbc,gcd->gad", inverse, blocks, inverse), rest)

    def _picked(self, levels: slice, rest: Array, own: Index, index: Index) -> Array:
        """(rows, first axes, other axes): the entries of F S at which some levels' rows point."""
        if self._compiled:
            from glmmbin.integration.gaussian import pairs

            return pairs.pick(self._cross, rest, own, index)
        start, stop = (len(self.layout.first) * end for end in (levels.start, levels.stop))
        return (self._cross[start:stop] @ rest)[own[:, :, None] - start, index[:, None]]

    def _fill_cross_moments(self, rest: Array, leverage: Array, pull: Array) -> None:
        """F S is dense, so it is made a few levels at a time and read only where rows point."""
        layout, size = self.layout, len(self.layout.first)
        bounds = np.append(self._starts, len(pull))
        wide = len(layout.rest) ** 2 > self._n_rest  # then a product beats looking up pairs
        per_row = self._n_rest if wide else len(layout.rest) ** 2

        def work(levels: slice) -> None:
            rows = slice(bounds[levels.start], bounds[levels.stop])
            index, loadings = self._rest_index[rows], self._rest[rows]
            picked = self._picked(levels, rest, layout.index[rows][:, layout.first], index)
            pull[rows] = np.einsum("nak,nk->na", picked, loadings)
            if wide:
                spread = scatter(loadings, index, self._n_rest).toarray().T @ rest
                within = np.take_along_axis(spread, index, axis=1)
            else:
                within = np.einsum("njk,nk->nj", rest[index[:, :, None], index[:, None]], loadings)
            leverage[rows, layout.rest] = within - np.einsum(
                "nak,na->nk", picked, self._first[rows]
            )

        map_blocks(work, runs(size * self._n_rest + per_row * np.diff(bounds), 500_000))
