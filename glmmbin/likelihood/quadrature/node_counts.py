"""Node counts: measure each cluster's error against a coarser rule, and raise the worst."""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin.likelihood.quadrature.integrator import MAX_CELLS, Quadrature

LADDER = np.array([3, 5, 7, 9, 13, 17, 23, 31, 43, 59, 81, 111, 151, 211, 301])
MAX_GRID, DEAR_CELLS = 100_000, 500_000
LOOSEST_STEP = 0.01  # standard errors


class Refinement(NamedTuple):
    step: float  # the largest Newton step between two rules, in standard errors
    llf: float  # the difference of their log-likelihoods
    raised: bool


def refine(
    rule: Quadrature,
    sensitivity: Array,
    step_limit: float,
    llf_limit: float,
    loosest: float = LOOSEST_STEP,
) -> Refinement:
    """Raise the counts, at the last evaluation's point, until the coarser rule would do.

    `sensitivity` turns a score into a Newton step in standard errors.
    """
    measure = np.zeros((1 + len(sensitivity), len(rule.per_tree)))
    measure[0, 0], measure[1:, 1:] = 1 / llf_limit, sensitivity / step_limit
    rungs = np.searchsorted(LADDER, rule.counts)
    depths = np.arange(len(rungs))
    errors = np.zeros((len(rungs), len(measure), rungs.shape[1]))  # in units of the limits
    changed, fine, raised = np.ones(rungs.shape[1], bool), rule.per_tree, False
    grow, before = np.zeros(rungs.shape, bool), fine
    while True:
        for a in depths:
            # Where this depth has just grown, the coarser rule is the one that it grew from.
            coarse = rule.scores(LADDER[rungs - (depths == a)[:, None]], changed & ~grow[a])
            coarse[:, grow[a]] = before[:, grow[a]]
            difference = measure @ (fine - coarse)[:, changed]
            errors[a][:, changed] = difference * rule.copies[changed]
        # The root sum of squares guards against errors that happen to cancel.
        total = np.maximum(np.abs(errors.sum(axis=2)).sum(axis=0), np.sqrt((errors**2).sum((0, 2))))
        # On a grid that has grown dear, settle for what a large table is allowed.
        cells = rule.tree_rows @ rule.counts.prod(axis=0, dtype=float)
        if not total.max() > np.clip(cells / DEAR_CELLS, 1, loosest / step_limit):
            break
        blame = np.abs(errors[:, total > 1]).max(axis=1)
        stuck = ~_can_grow(rule, rungs)
        if blame[~stuck].sum() <= 0.2 * blame[stuck].sum():
            break
        blame[stuck] = 0
        ranked = np.sort(blame, axis=None)[::-1]
        cut = ranked[np.searchsorted(np.cumsum(ranked), 0.85 * ranked.sum())]
        # One depth of a tree at a time, so that the limits on its grid hold.
        grow = (blame >= cut) & (depths[:, None] == blame.argmax(axis=0))
        rungs, changed, raised = rungs + grow, grow.any(axis=0), True
        rule.counts = LADDER[rungs]
        before, fine = fine, np.where(changed, rule.scores(rule.counts, changed), fine)
    return Refinement(
        float(total[1:].max(initial=0) * step_limit), float(total[0] * llf_limit), raised
    )


def coarser(counts: Index) -> Index:
    """The next smaller rule, at every depth."""
    return LADDER[np.maximum(np.searchsorted(LADDER, counts) - 1, 0)]


def raise_all(rule: Quadrature) -> bool:
    """Take the next larger rule wherever the limits on a grid allow. Were any counts raised?"""
    rungs, before = np.searchsorted(LADDER, rule.counts), rule.counts
    for depth in range(len(rungs)):
        rungs[depth] += _can_grow(rule, rungs)[depth]
    rule.counts = LADDER[rungs]
    return not np.array_equal(rule.counts, before)


def _can_grow(rule: Quadrature, rungs: np.ndarray) -> np.ndarray:
    higher = LADDER[np.minimum(rungs + 1, len(LADDER) - 1)]
    grid = LADDER[rungs].prod(axis=0, dtype=float) * higher / LADDER[rungs]
    return (higher > LADDER[rungs]) & (grid <= MAX_GRID) & (grid * rule.tree_rows <= MAX_CELLS)
