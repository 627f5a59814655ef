"""The units of work of a quadrature pass."""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmbin._arrays import Array, Index, Mask, Sparse, runs, scatter, summing
from glmmbin.design import Design
from glmmbin.likelihood import hermite
from glmmbin.likelihood.density.direct import Density
from glmmbin.likelihood.quadrature import adaptive_nodes
from glmmbin.likelihood.quadrature.adaptive_nodes import RowTerms
from glmmbin.likelihood.quadrature.forest import Forest

KEPT_CELLS = 1e7  # rows x parameters of a design, up to which its blocks are kept between passes


def rule_keys(counts: Index) -> Array:
    """A positive number for each tree, equal where its (depths, trees) counts are."""
    return 509.0 ** np.arange(len(counts)) @ counts


class Regressors:
    """The columns that multiply the parameters, in the order of their axes.

    The axes are 1, the u of each depth, and the extra predictors: a parameter moves eta by its
    column times 1 or a u, or else it moves an extra predictor.
    """

    def __init__(self, design: Design, depths: Index) -> None:
        self.design, places = design, np.arange(design.n_params)
        order = np.argsort(own := depths[design.entries[1]], kind="stable")
        self._z, extras = design.entries[0][order], depths.max() + 2 + np.arange(len(design.extra))
        self.places = np.concatenate(
            [places[design.beta], places[design.theta][order], *len(extras) * [places[design.phi]]]
        )
        self.axes = np.concatenate(
            [0 * places[design.beta], 1 + own[order], extras.repeat(design.extra.shape[2])]
        )
        self.depths, self.n_eta = depths, design.beta.stop + len(order)
        self.to_params = np.eye(design.n_params)[self.places]

    def values(self, rows: Index) -> Array:
        """The (regressors, rows) values."""
        design = self.design
        z = design.z.take(rows, 0).T[self._z]
        both = [design.x.take(rows, 0).T, z, *design.extra.take(rows, 1).swapaxes(1, 2)]
        return np.concatenate(both, out=np.empty((len(self.axes), len(rows))))


class Batch:
    """Consecutive trees that one thread places and integrates."""

    def __init__(
        self, regressors: Regressors, whole: Forest, trees: slice, copies: Array, sizes: Array
    ) -> None:
        self.regressors, self.trees = regressors, trees
        self.copies, self.sizes = copies[trees], sizes[trees]
        self.forest, self.leaves = whole.stretch(trees)
        self.placement = self.at_mode = adaptive_nodes.standard(self.forest)
        self.spans: Array | None = None  # for the units with two modes
        self.shifts: Array | None = None  # of the outer groupings' nodes, toward the mean
        self.rows: RowTerms
        self.density = Density(regressors.design.family)
        self._kept: tuple[bytes, list[Trees]] = b"", []

    def move(self, density: Density, obs: Array, fixed: Array, factor: Array) -> None:
        """Set `rows`, from the whole design's, and the `factor` that makes loadings of its `z`."""
        rows = self.forest.rows
        if density is self.density and density.pieces.size:  # then phi is as it was
            own = self.rows[:2]
        else:
            own = (obs := obs.take(rows, 0)), density.classified(obs)
        loadings = factor @ self.regressors.design.z.take(rows, 0).T
        self.density, self.rows = density, RowTerms(*own, fixed.take(rows), loadings)

    def read_from(self, density: Density) -> None:
        self.density = density
        self.rows = self.rows._replace(kinds=density.classified(self.rows.obs))

    @cached_property
    def values(self) -> Array:
        return self.regressors.values(self.forest.rows)

    @cached_property
    def starts(self) -> Index:
        """Where each leaf's rows begin, and where the last one's end."""
        return np.append(self.forest.starts[-1], len(self.forest.rows))

    def alike(self, counts: Index, chosen: Mask | None, cells: float) -> list["Trees"]:
        """Its chosen trees in groups with the same rule, each of about `cells` rows x nodes."""
        keys, design = rule_keys(counts), self.regressors.design
        keys = keys if chosen is None else keys * chosen
        if (key := np.append(keys, cells).tobytes()) == self._kept[0]:
            return self._kept[1]
        found = []
        for own in np.unique(keys):
            trees = np.flatnonzero(keys == own)
            rule = tuple(counts[:, trees[0]].tolist())
            work = self.sizes[trees] * math.prod(rule)
            pieces = math.ceil(work.sum() / cells)
            parts = runs(work, work.sum() / pieces) if pieces > 1 else [slice(None)]
            found += [self._trees(trees[run], rule) for run in parts if own]
        if chosen is None and design.n_rows * design.n_params < KEPT_CELLS:
            self._kept = key, found
        return found

    def _trees(self, numbers: Index, counts: tuple[int, ...]) -> "Trees":
        """Those trees, with whatever a kept group of the same ones has worked out."""
        same = [own for own in self._kept[1] if np.array_equal(own.numbers, numbers)]
        found = copy(same[0]) if same else Trees(self, numbers)
        found.counts = counts
        return found


class Trees:
    """Some of a batch's trees that share a rule, with what the parameters leave unchanged."""

    def __init__(self, batch: Batch, numbers: Index) -> None:
        self.of, self.values_of = batch.forest, batch.regressors
        self.numbers, self.copies = numbers, batch.copies[numbers]
        self.leaves, self.n_rows = batch.forest.leaves_of(numbers), batch.sizes[numbers].sum()
        self.counts: tuple[int, ...] = ()

    @property
    def cells(self) -> float:
        return float(self.n_rows * math.prod(self.counts))

    @cached_property
    def taken(self) -> tuple[Forest, Index]:
        """Their forest, and its rows' places in the batch."""
        whole = self.of
        forest = Forest(whole.children, np.arange(len(whole.rows)), whole.weights)
        forest = forest if len(self.numbers) == whole.n_trees else forest.take(self.numbers)[0]
        places, forest.rows = forest.rows, whole.rows[forest.rows]
        return forest, places

    @cached_property
    def leaf_codes(self) -> Index:
        forest = self.taken[0]
        return forest.down(forest.depth - 1, np.arange(forest.n_leaves))

    @cached_property
    def values(self) -> Array:
        return self.values_of.values(self.taken[0].rows)

    @cached_property
    def by_leaf(self) -> Sparse:
        return summing(self.leaf_codes, len(self.leaves))

    @cached_property
    def by_parameter(self) -> list[Sparse]:
        """For eta and then each extra predictor, the (parameters x leaves, rows) regressors.

        The first has all the parameters, and the others have phi.
        """
        own, n_leaves, design = self.values_of, len(self.leaves), self.values_of.design
        size, codes = design.extra.shape[2], self.leaf_codes[:, None]
        places = codes + n_leaves * own.places[: own.n_eta]
        return [
            scatter(self.values[: own.n_eta].T, places, design.n_params * n_leaves),
            *(
                scatter(values.T, codes + n_leaves * np.arange(size), size * n_leaves)
                for values in self.values[own.n_eta :].reshape(len(design.extra), size, len(codes))
            ),
        ]


@dataclass(frozen=True)
class TreeBlock:
    """Those trees as they are now placed."""

    batch: Batch
    trees: Trees

    @property
    def design(self) -> Design:
        return self.batch.regressors.design

    @property
    def depths(self) -> Index:
        """The depth of each of the design's columns."""
        return self.batch.regressors.depths

    @property
    def forest(self) -> Forest:
        return self.trees.taken[0]

    @property
    def grid(self) -> Array:
        return hermite.grid(self.trees.counts)

    @cached_property
    def rows(self) -> RowTerms:
        return self.batch.rows.take(self.trees.taken[1])

    @cached_property
    def placement(self) -> Array:
        return self.batch.placement.take(self.trees.leaves, 2)

    @cached_property
    def row_placement(self) -> Array:
        return self.forest.down(self.forest.depth - 1, self.placement)

    def eta(self) -> Array:
        """The (rows, nodes) linear predictor."""
        return adaptive_nodes.eta(self.rows, self.row_placement, self.grid)
