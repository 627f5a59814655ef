"""Adaptive Gauss-Hermite quadrature of a whole design, with a node count per cluster and depth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from glmmbin._arrays import CACHE_SIZE, Array, Index, Mask, runs, slices
from glmmbin._parallel import map_blocks
from glmmbin.design import Design
from glmmbin.likelihood.density.direct import Density
from glmmbin.likelihood.density.tabulated import Densities
from glmmbin.likelihood.effects import Effects
from glmmbin.likelihood.quadrature import adaptive_nodes, following, kernel
from glmmbin.likelihood.quadrature.adaptive_nodes import RowTerms
from glmmbin.likelihood.quadrature.block import TreeBlock
from glmmbin.likelihood.quadrature.forest import Forest, Nesting, active_levels, distinct_trees
from glmmbin.optimise.evaluation import Evaluation

T = TypeVar("T")

BATCH_ROWS = 30_000  # of one thread's task: enough to outweigh Python's overhead
MAX_CELLS = 10_000_000  # rows x nodes of one cluster, which must be in memory together
COMPILED_CELLS = 1_000_000  # rows x nodes from which compiled code repays its loading
BLOCK = 2 * CACHE_SIZE  # rows x nodes that NumPy works on at once
COMPILED_BLOCK = 8 * CACHE_SIZE  # with shorter calls, threads queue for Python's lock
OFF_CENTRE, FAR_OFF = 0.25, 1.0  # sds: for nodes to be moved next time, and at once
RECENTRINGS = 8
COMPILED_PARAMS = 32  # with more, the sums over rows suit BLAS


@dataclass
class _Batch:
    """Consecutive trees that one thread places and integrates."""

    trees: slice
    leaves: slice
    forest: Forest
    placement: Array
    rows: RowTerms | None = None
    spans: Array | None = None  # for the units with two modes
    at_mode: Array | None = None  # the placement without those
    shifts: Array | None = None  # of the outer groupings' nodes, from the mode toward the mean


class Quadrature:
    """The integrator. It keeps the last modes, as a start for the next evaluation."""

    def __init__(self, design: Design, nesting: Nesting, nodes: int, adaptive: bool = True) -> None:
        self.design, self.nesting, self.adaptive = design, nesting, adaptive
        self.mode_tolerance, self.recentres = 0.05, False
        kept, self._kinds = distinct_trees(design, nesting.forest)
        whole = len(kept) == nesting.forest.n_trees
        self.forest = nesting.forest if whole else nesting.forest.take(kept)[0]
        self.copies = np.bincount(self._kinds, nesting.forest.weights.get(0)).astype(float)
        self.tree_rows = self.forest.to_trees(np.ones(len(self.forest.rows)))
        self.counts = np.full((self.forest.depth, len(kept)), nodes)
        self.per_tree: Array = np.empty((0, 0))  # llf and score of each tree at the last evaluation
        self.expected_hessian = np.empty((0, 0))  # of the complete data, likewise
        self._moments = np.empty((0, 0, 0))
        self._evaluated: Array = np.empty(0)
        self._batches = []
        work = float(self.tree_rows.sum()) * nodes ** (self.forest.depth - 1)
        # Even a small table is worth two threads when its grid is large.
        size = min(BATCH_ROWS, self.tree_rows.sum() / (4 if work > 50_000 else 1))
        for trees in runs(self.tree_rows, size):
            forest, leaves = self.forest.take(np.arange(trees.start, trees.stop))
            span = slice(leaves[0], leaves[-1] + 1)
            self._batches.append(_Batch(trees, span, forest, adaptive_nodes.standard(forest)))
        self._densities, self._density = Densities(design, False), Density(design.family)

    def place(self, params: Array) -> None:
        """Move to `params`: later passes integrate there."""
        design = self.design
        cells = self.tree_rows @ self.counts.prod(axis=0, dtype=float)
        self._densities.large |= bool(cells > COMPILED_CELLS)
        self._density = self._densities.at(params)
        merge = np.eye(self.forest.depth)[:, self.nesting.depths]
        loadings = merge @ design.loadings(params).T
        rows = RowTerms(design.observations(params), design.fixed_part(params), loadings)

        def move(batch: _Batch) -> None:
            batch.rows = rows.take(batch.forest.rows)
            if self.adaptive:
                start = np.nan_to_num(
                    (batch.placement if batch.at_mode is None else batch.at_mode)[:, 0],
                    posinf=0,
                    neginf=0,
                )
                arguments = batch.forest, batch.rows, start, self.mode_tolerance
                batch.placement = batch.at_mode = adaptive_nodes.adapt(self._density, *arguments)
            if batch.shifts is not None:
                batch.placement = adaptive_nodes.shifted(batch.placement, batch.shifts)
            if batch.spans is not None:
                batch.placement = adaptive_nodes.widened(batch.placement, batch.spans)

        map_blocks(move, self._batches)

    def find_modes(self) -> Mask:
        """The (depths, trees) whose nodes must now span two modes, as of the last evaluation.

        From the next on, they do.
        """

        def scan(batch: _Batch) -> Mask:
            assert batch.rows is not None
            assert batch.at_mode is not None
            found = adaptive_nodes.spans(
                self.design.family, batch.forest, batch.rows, batch.at_mode
            )
            old = np.full(found.shape, np.nan) if batch.spans is None else batch.spans
            shift = np.tensordot(
                [1, adaptive_nodes.SPAN_REACH], np.abs(found - old), 1
            )  # of an end
            new = np.isfinite(found[0]) & ~(shift < 1)
            batch.spans = np.where(new, found, old)
            return np.array(
                [batch.forest.to_trees(1.0 * own, batch.forest.depth - 1) > 0 for own in new]
            )

        return np.hstack(map_blocks(scan, self._batches))

    def evaluate(self, params: Array) -> Evaluation:
        """The likelihood, score and information under the current node counts."""
        for _ in range(RECENTRINGS):
            point = self._evaluate(params)
            if not self.recentres or not self._recentre() > FAR_OFF:
                break
        return point

    def _recentre(self) -> float:
        """The furthest, in sds, that the outer groupings' nodes are from the posterior mean.

        The mode of many inner effects together can lie several sds from it. The next placement
        makes up for that.
        """
        outer = np.array([len(units) < self.forest.n_leaves for units in self.forest.children])
        furthest = 0.0
        for batch in self._batches if outer.any() else ():
            gaps = adaptive_nodes.standardised(batch.placement, self._moments[0, 1:, batch.leaves])
            gaps[~(np.abs(gaps) > OFF_CENTRE) | ~outer[:, None]] = 0
            if gaps.any():
                batch.shifts = gaps if batch.shifts is None else batch.shifts + gaps
                furthest = max(furthest, np.abs(gaps).max())
        return furthest

    def _evaluate(self, params: Array) -> Evaluation:
        self.place(params)
        size, self._evaluated = self.forest.depth + 1, params.copy()
        self._moments = np.empty((size, size, self.forest.n_leaves))
        self.per_tree, (self.expected_hessian, observed) = self._integrate(self.counts, None, True)
        totals = self.per_tree @ self.copies
        point = Evaluation(float(totals[0]), totals[1:], observed)
        return point.penalised(self.design.penalty, params)

    def tree_scores(self, params: Array) -> tuple[Array, Index]:
        """The (trees, parameters) scores of all the trees, and one row of each."""
        self.place(params)
        whole = self.nesting.forest
        scores = whole.counted(0, self.scores(self.counts)[1:, self._kinds])
        return scores.T, whole.rows[whole.starts[-1][whole.first_leaves(0)]]

    def information(self, counts: Index) -> Array:
        """The information at the last evaluation's point, under other node counts."""
        kept, self._moments = self._moments, np.empty_like(self._moments)
        observed = self._integrate(counts, None, True)[1][1]
        self._moments = kept
        return observed if self.design.penalty is None else observed + self.design.penalty

    def scores(self, counts: Index, chosen: Mask | None = None) -> Array:
        """The llf and score of each chosen tree under other node counts; zero for the rest."""
        return self._integrate(counts, chosen, False)[0]

    def _integrate(self, counts: Index, chosen: Mask | None, full: bool) -> tuple[Array, Array]:
        """Each tree's llf and score; and if `full`, the summed Hessian and information."""
        per_tree = np.zeros((1 + self.design.n_params, self.forest.n_trees))
        chosen = np.ones(self.forest.n_trees, bool) if chosen is None else chosen
        cells = COMPILED_BLOCK if self._is_compiled else BLOCK

        def run(batch: _Batch) -> Array:
            sums = np.zeros((2, *[self.design.n_params if full else 0] * 2))
            for block, trees, leaves in self._blocks(batch, counts, chosen, cells):
                found = self._pass(block, full)
                per_tree[:, trees] = found.per_tree
                if full:
                    self._moments[:, :, leaves] = found.moments
                    sums += [found.hessian, found.information]
            return sums

        batches = [batch for batch in self._batches if chosen[batch.trees].any()]
        return per_tree, np.sum(map_blocks(run, batches), axis=0)

    @property
    def _is_compiled(self) -> bool:
        plain = self.design.family.width == 1 and self.design.n_params <= COMPILED_PARAMS
        return self._densities.large and plain

    def _pass(self, block: TreeBlock, full: bool) -> kernel.Pass:
        if self._is_compiled and not following.is_needed(block):
            from glmmbin.likelihood.quadrature import compiled

            return compiled.integrate(block, full)
        return kernel.integrate(block, full)

    def log_likelihood(self, params: Array) -> float:
        """The log-likelihood alone, without its derivatives."""
        self.place(params)

        def work(block: TreeBlock, *_: Index) -> float:
            density = block.density.log_density(block.rows.obs, block.eta(), 0)[0]
            return float(kernel.posterior(block, density)[0] @ block.copies)

        return sum(self.over_blocks(work)) + self.design.log_prior(params)

    def over_blocks(self, work: Callable[[TreeBlock, Index, Index], T]) -> list[T]:
        """The results of `work` on every block, with the numbers of its trees and leaves."""
        every = np.ones(self.forest.n_trees, bool)

        def run(batch: _Batch) -> list[T]:
            return [work(*found) for found in self._blocks(batch, self.counts, every)]

        return [result for results in map_blocks(run, self._batches) for result in results]

    def posterior_nodes(self, rows: Index) -> Iterator[tuple[Index, Array, Array]]:
        """Batches of places in `rows`, with the (places, columns, nodes) u under each of those
        rows of the design, and the (places, nodes) posterior weights.
        """
        whole, leaf = self.nesting.forest, np.empty(self.design.n_rows, int)
        leaf[whole.rows] = whole.down(whole.depth - 1, self.forest.take(self._kinds)[1])
        every = np.ones(self.forest.n_trees, bool)
        for batch in self._batches:
            for block, _, leaves in self._blocks(batch, self.counts, every):
                wanted = np.flatnonzero(np.isin(leaf[rows], leaves))
                if not len(wanted):
                    continue
                density = block.density.log_density(block.rows.obs, block.eta(), 0)[0]
                weights = kernel.posterior(block, density)[2][-1].reshape(len(leaves), -1)
                weights /= weights.sum(axis=1, keepdims=True)
                u = (block.placement.transpose(2, 0, 1) @ block.grid)[:, self.nesting.depths]
                for some in slices(len(wanted), CACHE_SIZE // weights.shape[1]):
                    own = np.searchsorted(leaves, leaf[rows[wanted[some]]])
                    yield wanted[some], u[own], weights[own]

    def _blocks(
        self, batch: _Batch, counts: Index, chosen: Mask, cells: int = BLOCK
    ) -> Iterator[tuple[TreeBlock, Index, Index]]:
        assert batch.rows is not None
        span, whole = batch.trees, batch.forest
        local = Forest(whole.children, np.arange(len(whole.rows)), whole.weights)
        for trees, rule in self._alike(counts[:, span], chosen[span], self.tree_rows[span], cells):
            part, leaves = local.take(trees)
            rows = batch.rows.take(part.rows)
            part.rows, trees = batch.forest.rows[part.rows], trees + span.start
            arguments = part, self.copies[trees], rows, batch.placement[:, :, leaves], rule
            block = TreeBlock(self.design, self._density, self.nesting.depths, *arguments)
            yield block, trees, leaves + batch.leaves.start

    def _alike(
        self, counts: Index, chosen: Mask, sizes: Array, cells: int
    ) -> Iterator[tuple[Index, tuple[int, ...]]]:
        """Groups of trees with the same rule, each of about `cells` rows x nodes."""
        keys = np.where(chosen, 509.0 ** np.arange(len(counts)) @ counts, 0)
        for key in np.unique(keys[chosen]):
            trees = np.flatnonzero(keys == key)
            rule = tuple(int(count) for count in counts[:, trees[0]])
            for run in runs(sizes[trees] * np.prod(rule), cells):
                yield trees[run], rule

    def effects(self, params: Array) -> list[Effects]:
        """Each term's posterior near the last evaluation. Only pinned levels need a new one."""
        step = params - self._evaluated
        if abs(step @ self.expected_hessian @ step) > 1e-4 * self.copies.sum():  # squared sds
            self.evaluate(params)
        design, whole = self.design, self.nesting.forest
        moments = self._moments[:, :, self.forest.take(self._kinds)[1]]
        mean = moments[0, 1:]
        covariance = moments[1:, 1:] - mean[:, None] * mean
        leaf_rows = whole.rows[whole.starts[-1]]
        found = []
        for term, columns in zip(design.terms, design.term_columns, strict=True):
            leaf = np.empty(term.n_levels, int)
            leaf[term.codes[leaf_rows]] = np.arange(whole.n_leaves)
            depths = self.nesting.depths[columns]
            # Axes may share a depth; where a level does not use one, that keeps its prior.
            active = np.array(
                [active_levels(design, a) for a in range(columns.start, columns.stop)]
            ).T
            block = covariance[np.ix_(depths, depths, leaf)].transpose(2, 0, 1)
            block = block * active[:, :, None] * active[:, None]
            block += (1 - active)[:, :, None] * np.eye(len(depths))
            found.append(Effects(mean[np.ix_(depths, leaf)].T * active, block))
        return found
