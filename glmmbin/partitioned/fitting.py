"""Newton's method on the sum of the partitions' likelihoods."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmbin._arrays import Array
from glmmbin.design import Design, variance_components
from glmmbin.errors import FitError
from glmmbin.estimators import glm, quadrature
from glmmbin.estimators.estimate import Accuracy, Estimate, Run, Step
from glmmbin.estimators.registry import HOPELESS_ITERATIONS, Settings
from glmmbin.estimators.start import separation
from glmmbin.inference.fitted.fit import Fit
from glmmbin.likelihood.louis import Evaluation
from glmmbin.likelihood.quadrature.node_counts import Refinement
from glmmbin.optimise import boundary, newton, se_error
from glmmbin.partitioned import parts
from glmmbin.partitioned.table import Partitions, each, kept_and_fetched


def _extremes(counts: np.ndarray) -> list[int]:
    return [counts.min(), counts.max()]


class Rule:
    """The quadrature of every partition. The node counts stay on the workers too."""

    def __init__(self, table: Partitions) -> None:
        self.table, self.counts = table, [None] * len(table.parts)

    def _compute(self, work: Callable[..., Any], *arguments: Any) -> tuple:
        import dask

        pairs = zip(self.table.parts, self.counts, strict=True)
        return dask.compute(*each(work, ((part, *arguments, counts) for part, counts in pairs)))

    def evaluate(self, params: Array, _: float) -> Evaluation:
        return Evaluation.total(self._compute(parts.evaluate, params, False))

    def refine(self, found: newton.Optimum) -> Refinement:
        table, covariance = self.table, newton.invert(found.point.information)
        sensitivity = variance_components.sensitivity(table.model.design, found.params, covariance)
        per_row = np.array(quadrature.limits(table.counts.nobs)) / table.counts.nobs
        calls = (
            (part, found.params, sensitivity, per_row * size, counts)
            for part, size, counts in zip(table.parts, table.sizes, self.counts, strict=True)
        )
        self.counts, errors = kept_and_fetched(each(parts.refine, calls))
        step, llf, raised = np.sum(errors, axis=0)
        return Refinement(float(step), float(llf), bool(raised))

    def se_gap(self, params: Array, found: newton.Optimum) -> float:
        """As `quadrature.se_gap`, at `params`: the search's result, put on any boundary."""
        fine, coarse = (
            Evaluation.total(self._compute(parts.evaluate, found.params, coarser))
            for coarser in (False, True)
        )
        return se_error.of_information(self.table.model.design, params, coarse, fine)

    def describe(self) -> str:
        import dask

        counts = np.array(dask.compute(*each(_extremes, zip(self.counts))))
        return f"{quadrature.describe(counts)}, on {len(counts):,} Dask partitions"

    def random_effects(self, fit: Fit) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
        if not fit.design.terms:
            return {}, {}
        means, sds = (
            {group: pd.concat([part[group] for part in side]).sort_index() for group in side[0]}
            for side in zip(*self._compute(parts.random_effects, fit), strict=True)
        )
        return means, sds


def _check(settings: Settings) -> None:
    others = set(settings.options) - {"max_iter"}
    if settings.method not in ("auto", "quadrature") or settings.reml or settings.prior or others:
        raise FitError(
            "a Dask frame is fitted by ML and adaptive quadrature alone; leave out method, reml, "
            "prior and every option but max_iter, or fit data.compute()"
        )


def _infinite(design: Design, covariance: Array) -> separation.Verdict:
    """The pilot's rows are separated if all the rows are, and `covariance` is that of all."""
    found, decided = separation.infinite_effects(design, covariance)
    basis, size = design.basis[: len(found)], design.phi.stop
    variances = np.einsum("ij,jk,ik->i", basis, covariance[:size, :size], basis)
    return separation.Verdict(found & (variances > (basis**2).sum(axis=1)), decided)


def _climb(run: Run, rule: Rule, max_iter: int) -> Estimate:
    design = run.design

    def record(params: Array, llf: float, size: float) -> None:
        run.record("quadrature", params, llf, size)

    def search(start: Array, tolerance: float, most: int) -> newton.Optimum:
        most = max(min(most, max_iter - len(run.history)), 0)
        return newton.maximise(rule.evaluate, start, tolerance, most, record, theta=design.theta)

    found = search(run.start, 1.0, 8)
    error = rule.refine(found)
    for _ in range(12):
        found = search(found.params, max(1e-4, error.step / 10), 25)
        error = rule.refine(found)
        if len(run.history) > max_iter or (found.converged and not error.raised):
            break
    covariance = newton.invert(found.point.information)
    params = boundary.snap(design, found.params, covariance, 0.01)
    position = se_error.from_position(design, params, covariance, covariance @ found.point.score)
    return Estimate(
        "quadrature",
        rule.describe(),
        params,
        covariance,
        found.llf,
        found.converged and not error.raised,
        Accuracy(error.step, error.llf, rule.se_gap(params, found) + position),
        [],
        remedy="the nodes have run out, and a fit in memory can sample instead",
    )


def fit(
    table: Partitions,
    settings: Settings,
    start: Callable[[Array], Array] | None,
    observer: Callable[[Step], None] | None,
) -> tuple[Fit, Rule]:
    import dask

    _check(settings)
    design, rule = table.model.design, Rule(table)
    max_iter = settings.options.get("max_iter", 100)

    def plain(params: Array, _: float) -> Evaluation:
        calls = ((part, params) for part in table.parts)
        return Evaluation.total(dask.compute(*each(parts.without_random_terms, calls)))

    marginal = newton.maximise(plain, glm.first_guess(design), 1e-3, 60)
    infinite, decided = _infinite(design, newton.invert(marginal.point.information))
    hopeless = bool(infinite.any() or table.pure)
    values = glm.starting_values(design, marginal.params) if design.terms else marginal.params
    run = Run(design, start(values) if start else values, observer=observer)
    if design.terms:
        found = _climb(run, rule, HOPELESS_ITERATIONS if hopeless else max_iter)
    else:
        found = glm.maximise(run, plain, max_iter)
    found = replace(found, converged=found.converged and not hopeless, history=tuple(run.history))
    return Fit(
        table.model,
        settings,
        found,
        infinite,
        table.pure,
        separation_decided=decided,
        partitioned_counts=table.counts,
    ), rule
