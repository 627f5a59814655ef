"""`kernel.integrate` for a large design, with the innermost depth left to `compiled`."""

from functools import lru_cache
from itertools import chain

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin._lanes import WIDTH, lanes
from glmmbin.likelihood import hermite, louis
from glmmbin.likelihood.quadrature import adaptive_nodes, compiled, kernel
from glmmbin.likelihood.quadrature.block import TreeBlock
from glmmbin.likelihood.quadrature.compiled import INFORMATION, INTEGRALS, SCORES

_NO_ROWS = np.empty(0, int), np.empty((0, 0, 0, 0))


@lru_cache(maxsize=256)
def _rule(counts: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The `above`, the `z` and the `log_rule` of `compiled.Nodes`."""
    nodes, log_rule = hermite.rule(counts[-1])
    above = hermite.grid(counts)[:-1, :: len(nodes)]
    return above.copy(), nodes, log_rule + nodes**2 / 2


@lru_cache(maxsize=16)
def _terms(depth: int, extras: int) -> tuple[Index, Index, Index]:
    """The `inner`, the `first` and the `second` of `compiled.Axes`."""
    own = np.maximum(np.arange(-1, 1 + extras), 0)  # each inner axis's predictor
    later, earlier = np.maximum.outer(own, own), np.minimum.outer(own, own)
    pairs = 2 + 2 * extras + later * (later - 1) // 2 + earlier
    inner = np.maximum(np.arange(1 - depth, 2 + extras), 0)
    return inner, 1 + 2 * own, np.where(earlier, pairs, 2 + 2 * later)


class _Leaves:
    """A block's leaves in groups of about one size, with a lane for each."""

    def __init__(self, block: TreeBlock) -> None:
        self.block, batch, leaves = block, block.batch, block.trees.leaves
        sizes = batch.forest.children[-1][leaves]
        order = np.argsort(sizes, kind="stable")
        self.longest, self.places = sizes[order[-1]], np.empty(len(leaves), int)
        spare = -len(leaves) % WIDTH  # copies of the smallest, which are reached with no weight
        self.places[order] = spare + np.arange(len(leaves))
        self.groups = leaves[np.append(order[:1].repeat(spare), order)].reshape(-1, WIDTH)
        self.nodes = compiled.Nodes(batch.placement, *_rule(block.trees.counts))
        own, extras = batch.regressors, len(block.design.extra)
        self.axes = compiled.Axes(own.axes, own.places, *_terms(batch.forest.depth, extras))

    def in_order(self, values: Array) -> Array:
        """(..., groups, lanes) values, by the block's leaves."""
        return values.reshape(*values.shape[:-2], -1).take(self.places, -1)

    def _given(self, todo: Index, extent: int) -> tuple[Index, Array]:
        """The `slots` and the `given` of `compiled.Rows`: the family's own values."""
        batch, family = self.block.batch, self.block.design.family
        if not len(rows := np.flatnonzero(batch.rows.kinds[0] == 0)):
            return _NO_ROWS
        leaves = np.searchsorted(batch.starts, rows, "right") - 1
        wanted = np.zeros(batch.forest.n_leaves, bool)
        wanted[self.groups[todo]] = True
        if not (kept := wanted[leaves]).any():
            return _NO_ROWS
        rows, placement = rows[kept], batch.placement.take(leaves[kept], 2)
        own, slots = batch.rows.take(rows), np.empty(len(batch.forest.rows), int)
        eta, slots[rows] = adaptive_nodes.eta(own, placement, self.block.grid), np.arange(len(rows))
        if extent == INTEGRALS:
            terms = family.log_density(own.obs, eta, 0)
        else:
            terms, (first, cross, second) = family.derivatives(own.obs, eta, extent)
            terms = [*terms[:2], terms[-1], *chain(*zip(first, cross, strict=True))]
            terms += list(second[np.tril_indices(len(first) * (extent == INFORMATION))])
        return slots, np.array(terms).reshape(len(terms), len(rows), -1, len(self.nodes.z))

    def _work(self, extent: int) -> compiled.Work:
        axes, size, n_params = self.axes, len(self.nodes.z), self.block.design.n_params
        terms = (1, 2 * len(axes.first) - 1, 1 + axes.second.max())[extent]
        work = compiled.Work(
            scales=lanes(len(axes.inner)),
            nodes=lanes(2, size),
            weights=lanes(3, size),
            rows=lanes(self.longest, 3 + len(self.nodes.placement)),
            regressors=lanes(2, self.longest, len(axes.of)),
            terms=lanes(self.longest, terms, size),
            sums=lanes(*axes.second.shape),
            means=lanes(n_params),
            scores=lanes(1 + n_params, size),
            variance=lanes(n_params, n_params),
            hessian=lanes(len(axes.of), len(axes.of)),
            places=np.empty(WIDTH, int),
        )
        work.scales[:] = 1
        return work

    def integrate(
        self, extent: int, above: Array | None = None, alone: bool = False
    ) -> tuple[Array, compiled.Results]:
        """The (leaves, nodes above) log integrals, and all else that a pass of that extent finds.

        The information needs the joint weights from `above`; or if they are `alone`, the prior's.
        """
        batch, axes, n_params = self.block.batch, self.axes, self.block.design.n_params
        shape, size = (self.nodes.above.shape[1], len(self.groups)), 1 + batch.forest.depth
        out = compiled.Results(
            tops=lanes(*shape),
            totals=lanes(*shape),
            means=lanes(n_params * (extent >= SCORES), *shape),
            moments=lanes(size, size, len(self.groups) * (extent == INFORMATION)),
            variance=lanes(n_params, n_params),
            hessian=lanes(len(axes.of), len(axes.of)),
            missed=np.zeros(len(batch.forest.rows), bool),
            failed=np.empty(len(self.groups), bool),
        )
        reached = np.zeros((shape[0], self.groups.size * (extent == INFORMATION)))
        if above is not None:
            reached[:, self.places] = above.T
        todo, work = np.arange(len(self.groups)), self._work(extent)
        regressors = batch.values if extent >= SCORES else batch.values[:0]
        kinds, weights = batch.rows.kinds
        own = batch.starts, batch.rows.fixed, batch.rows.loadings, regressors, kinds, weights
        while len(todo):
            rows = compiled.Rows(*own, batch.density.pieces, *self._given(todo, extent))
            compiled.integrate(
                self.groups, todo, extent, reached, alone, rows, axes, self.nodes, work, out
            )
            if len(todo := np.flatnonzero(out.failed)):
                kinds[out.missed] = 0
                out.moments[:, :, todo if extent == INFORMATION else []] = 0
        sd = batch.placement[-1, -1].take(self.groups)
        return self.in_order(out.tops + np.log(out.totals * sd)).T, out


def _with_information(leaves: _Leaves) -> tuple[Array, compiled.Results]:
    """A pass of the full extent. Unless its leaves are alone, one for their weights comes first."""
    block, forest = leaves.block, leaves.block.batch.forest
    last, copies = forest.depth - 1, block.trees.copies[:, None]

    def reached(integrals: Array) -> Array:
        return kernel.reaching(block, kernel.weights(block, integrals, last)[2], last)

    if not last:
        return leaves.integrate(INFORMATION, copies)
    if forest.n_leaves == forest.n_trees and not any(forest.weights):
        none = np.zeros((len(copies), leaves.nodes.above.shape[1]))
        integrals, found = leaves.integrate(INFORMATION, reached(none), alone=True)
        if (found.tops - found.tops[len(found.tops) // 2]).max() < -compiled.NEGLIGIBLE:
            return integrals, found
    return leaves.integrate(INFORMATION, reached(leaves.integrate(INTEGRALS)[0]))


def integrate(block: TreeBlock, full: bool) -> kernel.Pass:
    """One pass over a block whose nodes need not follow the posterior."""
    last, leaves = block.batch.forest.depth - 1, _Leaves(block)
    integrals, found = _with_information(leaves) if full else leaves.integrate(SCORES)
    llf, conditional, joint = kernel.weights(block, integrals, last)
    means = leaves.in_order(found.means).swapaxes(1, 2)
    score, variance = kernel.score_above(block, means, conditional, joint, full)
    if not full:
        return kernel.Pass(np.vstack([llf, score]))
    to_params = block.batch.regressors.to_params
    hessian = to_params.T @ louis.hessian_from_lower(found.hessian.sum(axis=2)) @ to_params
    variance += louis.hessian_from_lower(found.variance.sum(axis=2))
    index, moments = np.arange(2 + last), leaves.in_order(found.moments)
    moments = moments[np.maximum.outer(index, index), np.minimum.outer(index, index)]
    information = louis.information(hessian, variance)
    return kernel.Pass(np.vstack([llf, score]), hessian, information, moments / moments[0, 0])
