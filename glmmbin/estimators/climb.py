"""The way up a `Likelihood` on its surrogate, which quadrature refines as it goes."""

from functools import partial

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.estimators.estimate import Run
from glmmbin.likelihood.base import Kind, Likelihood, Refinement, sensitivity
from glmmbin.optimise import newton

LARGE_ROWS = 30_000  # from which one evaluation costs more than the care that saves it
MAX_ROUNDS = 13  # of searching and refining; the ladder of node counts is about as long
STILL_HOLDS = 0.02  # a move in any parameter over which the nodes' error stays as it was measured
SLIGHT_ETA = 0.003  # of a large effect: a move of eta over which a row's curvature is the same


def _moves_no_row(design: Design, step: Array) -> bool:
    """Is a step too short to move any row's eta, as on a large table one of half an SE may be?"""
    if design.n_rows < LARGE_ROWS or design.extra.size or not design.is_linear:
        return False
    return design.largest_move(step) < SLIGHT_ETA


def search(
    run: Run,
    likelihood: Likelihood,
    stage: str,
    start: Array,
    tolerance: float,
    max_iter: int,
    near: float = 0.0,
) -> newton.Optimum:
    """The maximum of the surrogate as it stands, with each iteration recorded under `stage`."""
    design, quasi = run.design, likelihood.quasi
    return newton.maximise(
        likelihood.surrogate,
        start,
        tolerance,
        max_iter,
        partial(run.record, stage),
        quasi=quasi,
        theta=design.theta,
        slight=lambda step: not quasi and _moves_no_row(design, step),
        near=near,
    )


def restricted_start(run: Run, likelihood: Likelihood, max_iter: int) -> Array:
    """The ML estimate, with its sds raised about as much as REML will."""
    design = run.design
    params = search(Run(design, run.start), likelihood, "", run.start, 0.1, max_iter).params
    if likelihood.kind is Kind.QUADRATURE:  # its first nodes can be out by more than REML's change
        params = with_refinement(likelihood, params, 0.1, max_iter, Run(design, params))[0].params
    for term, place in zip(design.terms, design.term_params, strict=True):
        factor = 1 + min(design.n_fixed / (2 * term.n_levels), 0.3)
        params[place] *= np.where(term.structure.pivots >= 0, factor, 1)
    return design.off_the_boundary(params)


def with_refinement(
    likelihood: Likelihood, start: Array, tolerance: float, max_iter: int, run: Run | None = None
) -> tuple[newton.Optimum, Refinement]:
    """The maximum of the surrogate, refined until it is as good as exact there; and its error.

    A `run` wants the estimates: it approaches them roughly, so that nodes are added only near the
    top. Without one, only the height of the maximum must be precise.
    """
    error, measured_at, none = Refinement(), start + np.inf, np.empty((0, len(start)))
    first = len(run.history) if run else 0
    for number in range(MAX_ROUNDS):
        remaining = max(max_iter - (len(run.history) - first if run else 25 * number), 0)
        precision, most = max(tolerance, error.step / 10), min(remaining, 25)
        if approach := run and not number:
            size = run.design.n_rows
            precision, most = np.sqrt(size) / 100 if size > LARGE_ROWS else 0.1, min(remaining, 8)
        if run:
            found = search(
                run, likelihood, "quadrature", start, precision, most, 1.0 * (not number)
            )
        else:
            found = newton.maximise(
                likelihood.surrogate, start, precision, most, quasi=likelihood.quasi
            )
        if np.abs(found.params - measured_at).max(initial=0) < STILL_HOLDS:
            error = error._replace(raised=False)
        else:
            rows = sensitivity(likelihood, found.params, found.point) if run else none
            error, measured_at = likelihood.refine(rows), found.evaluated_at
        at_rest = found.converged or np.array_equal(found.params, start)
        if not approach and (not remaining or (at_rest and not error.raised)):
            break
        start = found.params
        if error.raised and error.gain is not None:
            step, length = newton.ascent(found.point.information, error.gain)
            start = start + step * (length < 2)
        if abs((gap := start - found.evaluated_at) @ found.point.information @ gap) < tolerance**2:
            start = found.evaluated_at  # where the likelihood may have kept its work
    return found, error
