"""One partition as a design of its own, and the tasks that run on it.

No task changes its arguments, so Dask can repeat any of them when a worker is lost.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmbin import specification
from glmmbin._arrays import Array, Index
from glmmbin.design import Design
from glmmbin.errors import DataError, FitError
from glmmbin.estimators import glm, quadrature
from glmmbin.estimators.start import separation
from glmmbin.inference.fitted import parameters
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.fitted.sample_counts import SampleCounts
from glmmbin.likelihood.louis import Evaluation
from glmmbin.likelihood.quadrature import node_counts
from glmmbin.likelihood.quadrature.integrator import Quadrature
from glmmbin.partitioned import pilot
from glmmbin.specification.model import Model
from glmmbin.specification.random_terms import TermLabels


@dataclass(frozen=True, eq=False)
class Partition:
    design: Design
    labels: list[TermLabels]
    change: Array  # the part's parameters are this @ the pilot's

    def pulled_back(self, point: Evaluation) -> Evaluation:
        change = self.change
        return Evaluation(point.llf, point.score @ change, change.T @ point.information @ change)

    def rule(self, counts: Index | None) -> Quadrature:
        rule = quadrature.make_rule(self.design)
        rule.counts = rule.counts if counts is None else counts
        return rule


class Survey(NamedTuple):
    counts: SampleCounts
    constant: float
    pure: set[int]  # the terms within whose levels the response never varies
    remarks: list[str]


def build(
    frame: pd.DataFrame, rows: pd.DataFrame, model: Model, arguments: dict[str, Any]
) -> tuple[Partition | None, Survey]:
    """`model` is that of the pilot's `rows`."""
    spec = specification.specify(data=pilot.joined(rows, frame), **arguments)
    pilot.require_row_by_row(model.spec, spec)
    both = specification.build(spec)
    names = [
        (p.fixed_labels, p.family_labels, [t.columns for t in p.term_labels]) for p in (both, model)
    ]
    if names[0] != names[1]:
        raise DataError(
            "the partitions disagree on the model's columns, of which some are nearly aliased; "
            "centre the covariates or drop a term, and give each column one type throughout"
        )
    own, seen = np.flatnonzero(both.source_rows >= model.nobs), spec.frame
    seen = replace(
        seen.take(np.arange(model.nobs, both.nobs)),
        n_empty=seen.n_empty - model.spec.frame.n_empty,
    )
    pure = set(separation.infinite_variances(both.design))
    if not len(own):
        counts = SampleCounts(0, seen.n_missing, seen.n_empty, 0, 0.0, (0,) * len(both.term_labels))
        return None, Survey(counts, 0.0, pure, both.remarks)
    design, common = both.design.take(own), model.design
    terms = tuple(
        term.rebased(other.basis) for term, other in zip(design.terms, common.terms, strict=True)
    )
    design, change = replace(design, terms=terms), np.eye(design.n_params)
    if terms and (reason := quadrature.unsupported_reason(design)):
        raise FitError(f"a Dask frame is fitted by quadrature, and here {reason}")
    change[: design.phi.stop, : design.phi.stop] = np.linalg.solve(design.basis, common.basis)
    labels = [
        replace(names, factors=[factor[np.unique(term.codes[own])] for factor in names.factors])
        for names, term in zip(both.term_labels, both.design.terms, strict=True)
    ]
    counts = SampleCounts.of(replace(both, spec=replace(spec, frame=seen), design=design))
    constant = design.family.constant(seen.response.y)
    return Partition(design, labels, change), Survey(counts, constant, pure, both.remarks)


def without_random_terms(part: Partition, params: Array) -> Evaluation:
    size = len(params)
    fixed = Partition(part.design.without_random_terms(), [], part.change[:size, :size])
    return fixed.pulled_back(glm.evaluate(fixed.design, fixed.change @ params))


def evaluate(part: Partition, params: Array, coarser: bool, counts: Index | None) -> Evaluation:
    rule = part.rule(counts)
    if coarser:
        rule.counts = node_counts.coarser(rule.counts)
    return part.pulled_back(rule.evaluate(part.change @ params))


def refine(
    part: Partition, params: Array, sensitivity: Array, limits: Array, counts: Index | None
) -> tuple[Index, node_counts.Refinement]:
    """The node counts under which the part's errors keep within its share of the `limits`."""
    rule = part.rule(counts)
    rule.evaluate(part.change @ params)
    rows = sensitivity @ part.change.T
    error = node_counts.refine(rule, rows, limits[0], limits[1], loosest=limits[0])
    return rule.counts, error


def random_effects(part: Partition, fit: Fit, counts: Index | None) -> tuple[dict, dict]:
    rule, params = part.rule(counts), part.change @ fit.estimate.params
    rule.evaluate(params)
    return parameters.random_effects(
        replace(
            fit,
            model=replace(fit.model, design=part.design, term_labels=part.labels),
            estimate=replace(fit.estimate, params=params, effects=rule.effects()),
        )
    )
