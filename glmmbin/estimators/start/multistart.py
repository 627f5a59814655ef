"""Choosing the hill, where a range, loadings or few levels can give several maxima."""

import numpy as np

from glmmbin._arrays import Array, Mask
from glmmbin.covariance import Autoregressive
from glmmbin.design import Design, variance_components
from glmmbin.design.aggregate import merged
from glmmbin.estimators import climb
from glmmbin.estimators.estimate import Run, Step
from glmmbin.likelihood.choose import choose, rough
from glmmbin.optimise import newton

FEW_SITES, FEW_ROWS = 300, 20_000  # up to these, a scan of the range takes a second or so
MIN_STARTS, MAX_STARTS = 8, 12  # on real tables a third of random starts reach the best maximum
# A correlation's standard error from which it may have rivals. A sparse series can hide its sign.
VAGUE, VAGUE_IN_A_SERIES = 0.25, 0.12
SAME_HILL = 0.05  # in llf
FEW_LEVELS, MODERATE_THETA = 8, 0.5  # with which an sd of zero may have a rival; where to seek it
BACK_AT_ZERO = 0.025, 0.1  # an sd has come back within one standard error, held between these


def is_small(design: Design) -> bool:
    """Are there so few sites that several maxima are common, and cheap to look for?"""
    sites = sum(design.terms[spatial.term].n_levels for spatial in design.spatial_terms)
    return sites <= FEW_SITES and design.n_rows <= FEW_ROWS


def has_factors(design: Design) -> bool:
    return any(term.structure.full_rank < term.structure.size for term in design.terms)


def is_vague(design: Design, params: Array, covariance: Array) -> bool:
    """Is some patterned or serial correlation so ill determined that it may have other maxima?"""
    if design.n_rows > FEW_ROWS:
        return False
    for own in variance_components.components(design, params):
        if own.kind == "corr" and (own.is_of_field or own.reported.label):
            at_an_end = abs(own.estimate) == 1 or np.isnan(own.gradient).any()
            most = VAGUE_IN_A_SERIES if own.is_of_field else VAGUE
            if at_an_end or not own.gradient @ covariance @ own.gradient < most**2:
                return True
    return False


def doubtful_zeros(design: Design, params: Array) -> Mask:
    """The sds that are zero on so few levels that there may be a higher maximum inside."""
    found = np.zeros(len(params), bool)
    for term, place in zip(design.terms, design.term_params, strict=True):
        if term.n_levels <= FEW_LEVELS and design.n_rows <= FEW_ROWS:
            found[place] = (term.structure.pivots >= 0) & (params[place] == 0)
    return found


def _searched(run: Run) -> tuple[Design, int]:
    """The design whose surrogate ranks the hills, and the number of parameters that it lacks."""
    restricted = run.reml and not run.design.has_fixed_phi
    design = merged(run.design).with_beta_random() if restricted else merged(run.design)
    return design, run.design.n_params - design.n_params


def _scattered(design: Design, start: Array, rng: np.random.Generator) -> Array:
    """`start`, with random loadings and random patterned or serial correlations."""
    start = start.copy()
    for term, place, rho in zip(design.terms, design.term_params, design.term_rho, strict=True):
        structure = term.structure
        if structure.starts_from_data:
            factor = rng.normal(0, rng.choice([0.5, 1.5]), (structure.size, rng.integers(1, 4)))
            factor = np.abs(factor) if rng.random() < 0.5 else factor
            start[place] = structure.from_covariance(
                factor @ factor.T / 2 + 0.01 * np.eye(len(factor))
            )
        if structure.full_rank < structure.size:
            start[place] = rng.normal(0, 0.5 / np.sqrt(structure.full_rank), structure.n_params)
        if isinstance(term.field, Autoregressive):
            start[rho] = rng.uniform(0, np.pi, term.field.n_params)
    return design.off_the_boundary(start)


def restarts(
    run: Run, first: Array, fewest: int = MIN_STARTS, most: int = MAX_STARTS
) -> tuple[Array, float]:
    """The best of the maxima that `first` and random starts lead to, and its gain on first's.

    It tries more than `fewest` only if they end on different hills.
    """
    (design, skipped), rng = _searched(run), np.random.default_rng(0)
    start, found = first[skipped:], list[newton.Optimum]()
    while len(found) < fewest or (
        np.ptp([top.llf for top in found]) > SAME_HILL and len(found) < most
    ):
        found.append(climb.search(Run(design, start), choose(design), "", start, 0.05, 40))
        start = _scattered(design, run.start[skipped:], rng)
    best = max(found, key=lambda top: top.llf)
    return run.design.off_the_boundary(np.append(first[:skipped], best.params)), best.llf - found[
        0
    ].llf


class _CameBackError(Exception):
    """A search is on the hill that it was meant to leave."""


def from_inside(run: Run, first: Array, covariance: Array) -> tuple[Array, float]:
    """The maximum reached with the doubtful zeros of `first` raised, and its gain on first's."""
    design, skipped = _searched(run)
    doubtful = doubtful_zeros(run.design, first)[skipped:]
    raised = np.where(doubtful, MODERATE_THETA, first[skipped:])
    reach = np.clip(np.sqrt(np.diag(covariance))[skipped:], *BACK_AT_ZERO)

    def watch(step: Step) -> None:
        if (np.abs(step.params) < reach)[doubtful].all():
            raise _CameBackError

    try:
        inside = Run(design, raised, observer=watch)
        top = climb.search(inside, rough(design), "", raised, 0.05, 40).params
    except _CameBackError:
        return first, 0.0
    likelihood = choose(design)
    before, after = (likelihood.surrogate(own, 0.05).llf for own in (first[skipped:], top))
    return run.design.off_the_boundary(np.append(first[:skipped], top)), after - before


def best_loadings(run: Run) -> Array:
    """The best start from one more than the largest rank, or on a small table from more."""
    structures = [term.structure for term in run.design.terms]
    fewest = 1 + max(own.full_rank for own in structures if own.full_rank < own.size)
    return restarts(
        run, run.start, fewest, MAX_STARTS if run.design.n_rows <= FEW_ROWS else fewest
    )[0]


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
    design, skipped = _searched(run)
    start = run.start[skipped:]
    inner = Run(design, start)

    def highest(start: Array) -> newton.Optimum:
        return climb.search(inner, choose(design), "", start, 0.05, 30)

    best = highest(start)
    for _, transform, _, rho in design.field_params:
        peak = _scan(design, choose(design).surrogate, best.params, rho, transform.ladder())
        best = max(best, highest(peak), key=lambda found: found.llf)
    known = best.params if whole else best.params[design.rho]
    return run.design.off_the_boundary(np.append(run.start[: -len(known)], known))
