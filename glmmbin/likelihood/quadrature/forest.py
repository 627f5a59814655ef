"""Nested groupings as a forest, with one scalar effect at each depth.

A grouping with several effects takes several depths, each unit the only child of the one above.
So clustered, slope and nested models are all integrated by the same recursion.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from glmmbin._arrays import Array, Index, Mask, ranges
from glmmbin.design import Design
from glmmbin.design.aggregate import is_varied, row_hashes, scrambled


class Forest:
    """Trees are the independent clusters. Units at the last depth are leaves, and hold the rows."""

    def __init__(
        self, children: list[Index], rows: Index, weights: dict[int, Array] | None = None
    ) -> None:
        self.children = children  # for each depth, each unit's number of children (or rows)
        self.rows = rows  # the design's rows, leaf by leaf
        self.weights = weights or {}  # by depth: how many times each unit counts in its parent
        self.starts = [np.cumsum(counts) - counts for counts in children]
        self.depth = len(children)
        self.n_trees, self.n_leaves = len(children[0]), len(children[-1])
        self._is_chain = [len(a) == len(b) for a, b in pairwise([*children, rows])]

    def up(self, depth: int, values: Array, axis: int = -1) -> Array:
        """The sums of the values of the children of each unit at `depth`."""
        return (
            values if self._is_chain[depth] else np.add.reduceat(values, self.starts[depth], axis)
        )

    def counted(self, depth: int, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """The values of the units at `depth`, times their weights."""
        if depth not in self.weights:
            return values
        return np.moveaxis(np.moveaxis(values, axis, -1) * self.weights[depth], -1, axis)

    def gather(self, depth: int, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """As `up`, with each child counted by its weight."""
        return self.up(depth, self.counted(depth + 1, values, axis), axis)

    def down(self, depth: int, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Each child's copy of the value of its parent at `depth`."""
        return values if self._is_chain[depth] else np.repeat(values, self.children[depth], axis)

    def to_leaves(self, depth: int, values: np.ndarray) -> np.ndarray:
        for level in range(depth, self.depth - 1):
            values = self.down(level, values)
        return values

    def to_trees(self, values: Array, depth: int | None = None) -> Array:
        """The sums, tree by tree, of values of the units at `depth` (by default, of rows)."""
        for level in reversed(range(self.depth if depth is None else depth)):
            values = self.up(level, values)
        return values

    def totals(self, values: Array, depth: int | None = None) -> Array:
        """As `to_trees`, with each unit below the root counted by its weight."""
        for level in reversed(range(self.depth if depth is None else depth)):
            values = self.gather(level, values)
        return values

    def any_below(self, leaves: Mask) -> Mask:
        """The trees that have any of those leaves."""
        return self.to_trees(1.0 * leaves, self.depth - 1) > 0

    def at_units(self, depth: int, values: np.ndarray) -> np.ndarray:
        """Values by leaf, at one leaf under each unit at `depth`."""
        alike = len(self.children[depth]) == self.n_leaves
        return values if alike else values.take(self.first_leaves(depth), -1)

    def first_leaves(self, depth: int) -> Index:
        """One leaf under each unit at `depth`."""
        units = np.arange(len(self.children[depth]))
        for level in range(depth, self.depth - 1):
            units = self.starts[level][units]
        return units

    def leaves_of(self, trees: Index) -> Index:
        """The leaves under some trees."""
        for depth in range(self.depth - 1):
            if not self._is_chain[depth]:
                trees = ranges(self.starts[depth][trees], self.children[depth][trees])
        return trees

    def stretch(self, trees: slice) -> tuple["Forest", slice]:
        """As `take`, for consecutive trees."""
        children, weights, units = [], {}, trees
        for depth, (counts, starts) in enumerate(zip(self.children, self.starts, strict=True)):
            children.append(counts[units])
            if depth in self.weights:
                weights[depth] = self.weights[depth][units]
            start = int(starts[units.start])
            leaves, units = units, slice(start, start + int(children[-1].sum()))
        return Forest(children, self.rows[units], weights), leaves

    def take(self, trees: Index) -> tuple["Forest", Index]:
        """The forest of some trees, and where its leaves are in this one."""
        children, weights, units = [], {}, trees
        for depth, (counts, starts) in enumerate(zip(self.children, self.starts, strict=True)):
            children.append(counts[units])
            if depth in self.weights:
                weights[depth] = self.weights[depth][units]
            leaves, units = units, ranges(starts[units], children[-1])
        return Forest(children, self.rows[units], weights), leaves


@dataclass(frozen=True)
class Nesting:
    """A design laid out as a forest."""

    forest: Forest
    depths: Index  # the depth of each of the design's axes

    @staticmethod
    def of(design: Design, chain: list[list[int]]) -> "Nesting":
        codes = [design.column_terms[columns[0]].codes for columns in chain]
        in_order = all((own[1:] >= own[:-1]).all() for own in codes)
        rows = np.arange(design.n_rows) if in_order else np.lexsort(codes[::-1])
        depths = np.empty(len(design.column_terms), int)
        firsts: list[Index] = []
        weights = {}
        for columns, level in zip(chain, codes, strict=True):
            first = np.flatnonzero(np.diff(level[rows], prepend=-1))
            terms = dict.fromkeys(design.column_terms[column] for column in columns)
            if own := [t.weights[level[rows[first]]] for t in terms if t.weights is not None]:
                weights[len(firsts)] = np.prod(own, axis=0)
            for sharing in _exclusive(design, columns):
                depths[sharing] = len(firsts)
                firsts.append(first)
        below = [*firsts[1:], np.arange(len(rows))]
        children = [
            np.diff(np.searchsorted(inner, outer), append=len(inner))
            for outer, inner in zip(firsts, below, strict=True)
        ]
        return Nesting(Forest(children, rows, weights), depths)


def active_levels(design: Design, column: int) -> Index:
    """1 for each level in which a column can move eta, whatever theta is; else 0."""
    rows, cols = design.entries
    term = design.column_terms[column]
    used = (design.z[:, rows[cols == column]] != 0).any(axis=1)
    return np.minimum(np.bincount(term.codes[used], minlength=term.n_levels), 1)


def _exclusive(design: Design, columns: list[int]) -> list[list[int]]:
    """Sets of columns of which no level uses two, as in `(0 + diet||litter)`: a depth each."""
    if len(columns) == 1:
        return [columns]
    sets: list[tuple[list[int], Index]] = []
    for column in columns:
        active = active_levels(design, column)
        for members, taken in sets:
            if not taken @ active:
                members.append(column)
                taken += active
                break
        else:
            sets.append(([column], active))
    return [members for members, _ in sets]


def distinct_trees(design: Design, forest: Forest) -> tuple[Index, Index]:
    """One tree of each kind, and each tree's kind. Copies agree row for row, in order."""
    if is_varied(design) or any(forest.weights):  # only a root's weight can be added to a copy's
        return np.arange(forest.n_trees), np.arange(forest.n_trees)
    blocks = design.y, *design.covariates
    code = row_hashes(design.n_rows, blocks)[forest.rows]
    for depth in reversed(range(forest.depth)):
        place = np.arange(len(code)) - forest.down(depth, forest.starts[depth])
        code = forest.up(depth, scrambled(code + place.astype(np.uint64) + np.uint64(1)))
    _, first, kind = np.unique(code, return_index=True, return_inverse=True)
    order = np.argsort(first)  # the table's order keeps memory access sequential
    return first[order], np.argsort(order)[kind]
