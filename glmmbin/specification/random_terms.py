"""Random terms from their columns, with the checks that the data can identify them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

from glmmbin._arrays import Index, Mask, summing
from glmmbin.covariance import STRUCTURES, Field
from glmmbin.covariance.known import Known
from glmmbin.design import Design, RandomTerm
from glmmbin.design.nesting import groupings
from glmmbin.design.orthogonal import orthogonalise
from glmmbin.errors import DataError, listing
from glmmbin.formula.terms import Random
from glmmbin.specification import coordinates, known_matrix
from glmmbin.specification.design_matrix import (
    INTERCEPT,
    ModelMatrix,
    as_factor,
    model_matrix,
    widths,
)
from glmmbin.specification.model_frame import ModelFrame
from glmmbin.tables import Factor

MAX_EFFECTS = 30  # which already have 465 variances and correlations


@dataclass(frozen=True, eq=False)
class TermLabels:
    random: Random
    columns: list[str]
    dropped: list[str]
    kept: Mask  # of the columns of the term's model matrix
    factors: list[Factor]  # each grouping variable, with one code for each of the term's levels

    @property
    def group(self) -> str:
        return self.random.name

    def levels(self) -> tuple[pd.Index, Index]:
        """The names of the levels in sorted order, and the design's code for each."""
        order = np.lexsort([factor.codes for factor in reversed(self.factors)])
        values = [factor.levels[factor.codes[order]].tolist() for factor in self.factors]
        if len(values) == 1:
            return pd.Index(values[0], name=self.group), order
        if self.random.sites:
            names = [name.strip("`") for name in self.random.group]
            return pd.MultiIndex.from_arrays(values, names=names), order
        parts = [np.array(f.labels, object)[f.codes[order]] for f in self.factors]
        return pd.Index([":".join(p) for p in zip(*parts, strict=True)], name=self.group), order


def _codes(factors: list[Factor]) -> Index:
    """Each row's level, numbered by first appearance so that equal groupings get equal codes."""
    return reduce(
        lambda found, factor: pd.factorize(found * len(factor.levels) + factor.codes)[0],
        factors,
        np.zeros(len(factors[0].codes), int),
    )


def _column_names(random: Random, others: Sequence[Random], names: list[str]) -> list[str]:
    """A term's names for its columns, with its kind added if it shares a group with another."""
    if random.kind == "nugget":
        return ["nugget" if name == INTERCEPT else f"{name} nugget" for name in names]
    rivals = [r for r in others if r.name == random.name and r.kind not in (random.kind, "nugget")]
    return [f"{name} {random.kind}" for name in names] if random.kind and rivals else names


def _effects(random: Random, observed: ModelFrame) -> tuple[ModelMatrix, Mask]:
    """The term's columns, and those of them that are not aliased."""
    terms, n = random.effects, len(observed.rows)
    values = {name: as_factor(observed.variables[name]) for term in terms.terms for name in term}
    size = terms.intercept + sum(widths(terms, values))
    if size <= max(MAX_EFFECTS, 10_000_000 // n):  # else too many to make, just to count again
        matrix = model_matrix(terms, values, n, as_given=True)
        keep = orthogonalise(matrix.values)[0]
        if 0 < (size := int(keep.sum())) <= MAX_EFFECTS:
            return matrix, keep
    raise DataError(
        f"the term for {random.name!r} has {size:,} effects that are not all zero, and it needs 1 "
        f"to {MAX_EFFECTS}; for one variance across many levels write (1|group:factor)"
    )


def build(
    random: Random, others: Sequence[Random], observed: ModelFrame, eta_scale: float
) -> tuple[RandomTerm, TermLabels]:
    factors = [Factor.of(observed.variables[name]) for name in random.group]  # type: ignore[arg-type]
    codes, places = (
        coordinates.number(random, observed.variables) if random.sites else (_codes(factors), None)
    )
    one_row = np.empty(codes.max() + 1, int)
    one_row[codes] = np.arange(len(codes))
    levels = [Factor(factor.codes[one_row], factor.levels) for factor in factors]
    field: Field | None = None
    if places and random.kind != "nugget":
        field = coordinates.field(random, places.take(one_row))
    if codes.max() == 0:
        raise DataError(
            f"the grouping {random.name!r} has only one level, so its variance is not "
            "identifiable; remove the term, or group by another column"
        )
    if random.kind == "known":
        field = known_matrix.field(random.name, observed.matrices[random.name], levels[0].values)
    matrix, keep = _effects(random, observed)
    z, structure = matrix.values[:, keep], STRUCTURES[random.structure](int(keep.sum()))
    basis = eta_scale * structure.basis(z)
    names = np.array(_column_names(random, others, matrix.labels), object)
    labels = TermLabels(random, list(names[keep]), list(names[~keep]), keep, levels)
    return RandomTerm(codes, z @ basis, structure, basis, field), labels


def _as_ordinary(term: RandomTerm) -> RandomTerm:
    """The term without its field, if that is a known multiple of the identity."""
    if not isinstance(term.field, Known) or term.field.places.blocks.max() + 1 < term.n_levels:
        return term
    even = np.ptp(term.field.variances(term.field.places, np.empty(0))) < 1e-9
    return replace(term, field=None) if even else term


def _check_repeats(labels: list[TermLabels]) -> None:
    for one, other in combinations(labels, 2):
        a, b = one.random, other.random
        alike = (a.group, a.sites) == (b.group, b.sites) and {a.kind, b.kind}.isdisjoint(
            ["", "nugget"]
        )
        if alike and set(one.columns) & set(other.columns):
            raise DataError(
                f"two {a.kind} terms for {a.name!r} have the same effect, so their variances are "
                "not identifiable; remove one"
            )


def check_identifiable(design: Design, labels: list[TermLabels]) -> None:
    _check_repeats(labels)
    design = replace(design, terms=tuple(map(_as_ordinary, design.terms)))
    replicates = design.family.n_trials(design.y)
    for columns in groupings(design):
        members = [k for k, own in enumerate(design.term_columns) if own.start in columns]
        term = design.terms[members[0]]
        names = listing(dict.fromkeys(labels[k].group for k in members))
        if term.field:  # its variance shows in the correlation between levels
            continue
        single = np.bincount(term.codes, replicates).max() < 2
        if single and any(labels[k].random.kind == "nugget" for k in members):
            raise DataError(
                f"each site of {names} has a single observation, so the nugget is not "
                f"identifiable: a site's own effect cannot be told from the {design.family.name} "
                "variation of its one row; leave out nugget=TRUE"
            )
        if single:
            raise DataError(
                f"each level of {names} has a single observation, so its variance is not "
                f"identifiable: it cannot be told from the {design.family.name} variation itself; "
                "remove the term, or group by a column whose levels repeat"
            )
        if len(columns) > 1 and not _distinguishable(
            design, members, columns, replicates.max() < 2
        ):
            effects = listing(column for k in members for column in labels[k].columns)
            raise DataError(
                f"the variances and correlations of {effects} for {names} are not identifiable: "
                "different values give the same distribution. Remove an effect that is repeated or "
                "does not vary within the levels, or write || to drop the correlations"
            )


def _distinguishable(design: Design, members: list[int], columns: list[int], single: bool) -> bool:
    """Are the covariance matrices of eta that the parameters add up linearly independent?

    For `single` observations the identity, which is the family's own noise, must be so too.
    """
    z, term = design.z[:, columns], design.terms[members[0]]
    sums = summing(term.codes, term.n_levels)
    crossed = np.stack([sums @ (z * column[:, None]) for column in z.T], axis=1)
    changes, first = np.zeros((0, *crossed.shape[1:])), 0
    for structure in (design.terms[k].structure for k in members):
        typical = toeplitz(0.5 ** np.arange(structure.size))  # no correlation is a special case
        own = structure.covariance_derivatives(structure.from_covariance(typical))
        margins = first, len(columns) - first - structure.size
        changes = np.vstack([changes, np.pad(own, ((0, 0), margins, margins))])
        first = first + structure.size
    flat, changes = crossed.reshape(term.n_levels, -1), changes.reshape(len(changes), -1)
    moments = (flat.T @ flat).reshape(4 * [len(columns)]).transpose(0, 2, 1, 3)
    gram = changes @ moments.reshape(2 * flat.shape[1:]) @ changes.T  # the sums of tr(A C B C)
    if single:
        traces = changes @ flat.sum(axis=0)
        gram = np.block([[gram, traces[:, None]], [traces, design.n_rows]])
    scale = np.sqrt(np.diag(gram))
    return bool(scale.min() > 0 and np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] > 1e-11)
