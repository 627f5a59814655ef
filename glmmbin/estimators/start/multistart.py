"""Choosing the hill: the likelihood of a range, or of loadings, can have several maxima."""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.design.aggregate import merged
from glmmbin.estimators import climb
from glmmbin.estimators.estimate import Run
from glmmbin.likelihood.choose import choose
from glmmbin.optimise import newton

FEW_SITES, FEW_ROWS = 300, 20_000  # up to these, a scan of the range takes a second or so
MAX_STARTS = 12  # for loadings: on real tables a third of random starts reach the best maximum
SAME_HILL = 0.05  # in llf


def is_small(design: Design) -> bool:
    """Are there so few sites that several maxima are common, and cheap to look for?"""
    sites = sum(design.terms[spatial.term].n_levels for spatial in design.spatial_terms)
    return sites <= FEW_SITES and design.n_rows <= FEW_ROWS


def has_factors(design: Design) -> bool:
    return any(term.structure.full_rank < term.structure.size for term in design.terms)


def best_loadings(run: Run) -> Array:
    """The start, moved to the best maximum that it or random loadings lead to.

    One more start than the largest rank is tried, and more if they end on different hills.
    """
    design, rng = merged(run.design), np.random.default_rng(0)
    pairs = zip(design.terms, design.term_params, strict=True)
    factors = [
        (t.structure, place) for t, place in pairs if t.structure.full_rank < t.structure.size
    ]
    fewest = 1 + max(structure.full_rank for structure, _ in factors)
    start, found = run.start, list[newton.Optimum]()
    while len(found) < fewest or np.ptp([top.llf for top in found]) > SAME_HILL:
        found.append(climb.search(Run(design, start), choose(design), "", start, 0.1, 40))
        if len(found) == (MAX_STARTS if design.n_rows <= FEW_ROWS else fewest):
            break
        start = run.start.copy()
        for structure, place in factors:
            start[place] = rng.normal(0, 0.5 / np.sqrt(structure.full_rank), structure.n_params)
    return run.design.off_the_boundary(max(found, key=lambda top: top.llf).params)


def _scan(
    design: Design, objective: newton.Objective, params: Array, rho: int, values: list[float]
) -> Array:
    """The highest point of a rough profile likelihood over some values of one range."""
    free, profile = np.arange(len(params)) != rho, []
    for value in values:
        params = design.off_the_boundary(params)
        params[rho] = value
        found = newton.maximise(
            newton.hold_fixed(objective, params, free), params[free], 0.1, 8, quasi=True
        )
        params[free] = found.params
        profile.append((found.llf, params.copy()))
    return design.off_the_boundary(max(profile, key=lambda point: point[0])[1])


def explore(run: Run, whole: bool) -> Array:
    """The start, with the ranges of the best of EP's maxima; or if `whole`, with all of it.

    From the ranges alone a search can slide to another hill, but a paper's algorithm is not to be
    handed its answer.
    """
    restricted = run.reml and not run.design.has_fixed_phi
    design = merged(run.design).with_beta_random() if restricted else merged(run.design)
    start = run.start[len(run.start) - design.n_params :]
    inner = Run(design, start)

    def highest(start: Array) -> newton.Optimum:
        return climb.search(inner, choose(design), "", start, 0.05, 30)

    best = highest(start)
    for _, transform, _, rho in design.field_params:
        peak = _scan(design, choose(design).surrogate, best.params, rho, transform.ladder())
        best = max(best, highest(peak), key=lambda found: found.llf)
    known = best.params if whole else best.params[design.rho]
    return run.design.off_the_boundary(np.append(run.start[: -len(known)], known))
