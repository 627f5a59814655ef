"""Independent parts of a design, and the place of every effect in a part's vector u."""

from enum import Enum, auto
from typing import NamedTuple, TypeGuard

import numpy as np

from glmmbin._arrays import Array, Index, Sparse, runs, scatter, summing
from glmmbin.covariance import Autoregressive, Field, SparseField
from glmmbin.design import Design
from glmmbin.design.nesting import components, groupings
from glmmbin.errors import FitError
from glmmbin.likelihood.density.ratio import Incidence
from glmmbin.likelihood.density.tabulated import Densities
from glmmbin.likelihood.effects import Effects

MAX_DENSE = 8_000  # effects outside the largest grouping; their factor is a dense matrix
MAX_LOADINGS = 100_000_000  # rows x random effects in a row, with no factor: about 60 GB
TABULATED_ROWS = 5_000  # from which the nodes and the draws repay loading compiled code
EP_NODES = 11  # the fewest with which it reads a row
PART_ROWS, PART_DENSE = 4_000, 200  # small components are gathered into parts of about this size


class Algebra(Enum):
    """How the equations in the random effects are solved."""

    BLOCKED = auto()  # the largest grouping level by level, and the others as one dense matrix
    SPARSE = auto()
    ITERATIVE = auto()


class Grouping(NamedTuple):
    """The columns that group the rows alike. Their effects lie in `span`, level by level."""

    columns: list[int]
    codes: Index
    span: slice

    @property
    def n_levels(self) -> int:
        return int(self.span.stop - self.span.start) // len(self.columns)

    def effects(self, levels: Index) -> Index:
        """The (levels, columns) places in u of some levels' effects."""
        size = len(self.columns)
        return np.asarray(self.span.start + size * levels[:, None] + np.arange(size))


def _is_series(field: Field) -> TypeGuard[Autoregressive]:
    return isinstance(field, Autoregressive) and field.is_series


def _series(design: Design) -> Autoregressive | None:
    """The field of a design whose only one is a series of single effects."""
    fields = [term.field for term in design.column_terms if term.field]
    if len(fields) == 1 and _is_series(fields[0]):
        return fields[0]
    return None


def ordered_groupings(design: Design) -> tuple[list[int], list[list[int]]]:
    """The grouping with most independent effects, whose block stays banded; and the others."""
    terms, banded = design.column_terms, _series(design) is not None

    def size(columns: list[int]) -> float:
        independent = sum(
            terms[a].structure.prior_precision for a in columns if banded or not terms[a].field
        )
        return terms[columns[0]].n_levels * independent

    ordered = sorted(groupings(design), key=size, reverse=True)
    if design.has_sparse_fields or (design.has_fields and not size(ordered[0])):
        return [], ordered
    return ordered[0], ordered[1:]


class Layout:
    """The order of one part's u: grouping by grouping, and level by level within each."""

    def __init__(
        self,
        whole: Design,
        rows: Index,
        component: Index,
        densities: Densities | None = None,
        algebra: Algebra = Algebra.BLOCKED,
    ) -> None:
        self.algebra = algebra
        self.densities = densities or Densities(whole, 0)
        design = whole.take(rows)
        self.first, others = ordered_groupings(design)
        # With no first grouping, runs of rows stand in for its levels, as units of work.
        codes = (
            design.column_terms[self.first[0]].codes if self.first else np.arange(len(rows)) >> 12
        )
        order = np.argsort(codes, kind="stable")
        self.rows, self.design = rows[order], design.take(order)
        terms = self.design.column_terms
        self.series = _series(self.design) if self.first and terms[self.first[0]].field else None
        self.rest = [column for column in range(len(terms)) if column not in self.first]
        self.spans = [slice(0)] * len(terms)  # each column's elements of u
        self.size, self.groupings = 0, list[Grouping]()
        for columns in filter(None, [self.first, *others]):
            stop = self.size + terms[columns[0]].n_levels * len(columns)
            for k, column in enumerate(columns):
                self.spans[column] = slice(self.size + k, stop, len(columns))
            self.groupings.append(
                Grouping(columns, terms[columns[0]].codes, slice(self.size, stop))
            )
            self.size = stop
        self.first_codes = codes[order]
        self.n_first = self.spans[self.first[0]].stop if self.first else 0
        places = [
            span.start + span.step * t.codes for span, t in zip(self.spans, terms, strict=True)
        ]
        self.index = np.column_stack(places)  # (n, columns)
        self.prior = np.empty(self.size)  # the precision of u, apart from any field
        for span, term in zip(self.spans, terms, strict=True):
            self.prior[span] = term.structure.prior_precision
        self.row_component = np.unique(component[self.rows], return_inverse=True)[1]
        self.component = np.empty(self.size, int)
        for span, term in zip(self.spans, terms, strict=True):
            self.component[span] = term.by_level(self.row_component)
        self.n_components = int(self.row_component.max()) + 1
        codes = self.row_component[:, None]
        self.by_component = Incidence(np.ones(codes.shape), codes, self.n_components)
        self.sum_rows = self.by_component.matrix
        self.sum_effects = summing(self.component, self.n_components)
        self.z_transpose = self.transposed(self.design.z)
        self.last_roots: dict[int, tuple[bytes, Array]] = {}  # kept by `Prior`

    def transposed(self, values: Array) -> Sparse:
        """The (size, n) matrix that puts each row's (n, columns) values at its effects."""
        return scatter(values, self.index, self.size)

    def by_term(self, values: Array) -> list[Array]:
        """A vector laid out like u, as a (levels, effects) array for each term."""
        return [
            np.column_stack([values[s] for s in self.spans[a]]) for a in self.design.term_columns
        ]


def dense_effects(design: Design, component: Index) -> Array:
    """Each component's number of effects outside the first grouping."""
    dense = np.zeros(component.max() + 1)
    for columns in ordered_groupings(design)[1]:
        dense += len(columns) * np.bincount(design.column_terms[columns[0]].by_level(component))
    return dense


def split(design: Design, iterative: bool = False) -> list[Layout]:
    """The design as independent parts, each a whole number of connected components."""
    if iterative and design.z.size > MAX_LOADINGS:
        raise FitError(
            f"the {design.n_rows:,} rows, times the {design.z.shape[1]} random effects in each, "
            f"are over the limit of {MAX_LOADINGS:,} for a crossed design; fit a sample of the "
            "levels, or drop a random slope"
        )
    densities = Densities(design, EP_NODES * (design.n_rows >= TABULATED_ROWS))
    if iterative:  # its work is linear in the rows, so parts would gain nothing
        rows = np.arange(design.n_rows)
        return [Layout(design, rows, 0 * rows, densities, Algebra.ITERATIVE)]
    component = components(design)
    dense, sizes = dense_effects(design, component), np.bincount(component)
    algebra = Algebra.SPARSE if design.has_sparse_fields else Algebra.BLOCKED
    if algebra is Algebra.SPARSE:
        dense[:] = 0
        for term in design.terms:  # any other field has a dense precision, unless it is a series
            if (
                term.field
                and not isinstance(term.field, SparseField)
                and not _is_series(term.field)
            ):
                dense += term.structure.size * np.bincount(term.by_level(component))
    if dense.max() > MAX_DENSE:
        remedy = "the default method's fit, tests and predictions need none"
        if design.has_fields:
            remedy = "give a spatial term neighbours=, drop a random term, or merge rare levels"
        raise FitError(
            f"that needs a dense matrix of the {dense.max():,.0f} connected random effects outside "
            f"the largest grouping, and the limit is {MAX_DENSE:,}; {remedy}"
        )
    if _series(design) and (sizes * dense).max() > MAX_DENSE**2:
        raise FitError(
            f"an ar1() term's {sizes.max():,} connected rows, times the {dense.max():,.0f} other "
            f"random effects that they have, are over the limit of {MAX_DENSE**2:,}; drop a random "
            "term, or merge rare levels"
        )
    order, ends = np.argsort(component, kind="stable"), np.append(0, np.cumsum(sizes))
    parts = runs(np.maximum(sizes / PART_ROWS, dense / PART_DENSE), 1)
    shared = component, densities, algebra
    return [Layout(design, order[ends[run.start] : ends[run.stop]], *shared) for run in parts]


def join(design: Design, layouts: list[Layout], parts: list[list[Effects]]) -> list[Effects]:
    """The parts' effects, on the levels of the whole design."""
    joined = []
    for k, term in enumerate(design.terms):
        size = term.structure.size
        whole = Effects(np.empty((term.n_levels, size)), np.empty((term.n_levels, size, size)))
        for layout, effects in zip(layouts, parts, strict=True):
            levels = term.levels_of(layout.rows)
            whole.mean[levels], whole.covariance[levels] = effects[k]
        joined.append(whole)
    return joined
