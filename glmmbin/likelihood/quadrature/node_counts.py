"""Node counts: measure each cluster's error against a coarser rule, and raise the worst."""

import numpy as np

from glmmbin._arrays import Array, Index, Mask
from glmmbin.likelihood.base import Refinement
from glmmbin.likelihood.quadrature.block import rule_keys
from glmmbin.likelihood.quadrature.integrator import MAX_CELLS, Quadrature

LADDER = np.array([2, 3, 5, 7, 9, 13, 17, 23, 31, 43, 59, 81, 111, 151, 211, 301])
MAX_GRID, DEAR_CELLS = 100_000, 500_000  # nodes of a cluster; rows x nodes that are quick
LOOSEST_STEP = 0.01  # standard errors
# One depth's error hardly depends on the others' counts. It is measured anew after so many rungs.
STALE = 4


def limits(n_rows: int) -> tuple[float, float]:
    """The errors allowed in the estimates, in standard errors, and in the log-likelihood.

    A small table's standard errors are large, so a smaller share of them is allowed.
    """
    step = float(np.clip(4e-5 * np.sqrt(n_rows), 0.001, LOOSEST_STEP))
    return step, max(0.001, 2e-7 * n_rows)


def shared_limits(n_rows: int, share: float) -> tuple[float, float, float]:
    """The limits under which a `share` of a large table's clusters gets the whole one's nodes."""
    step, llf = limits(n_rows)
    own = LOOSEST_STEP * share**0.5
    return own, share * llf * LOOSEST_STEP / step, own


def refine(
    integrator: Quadrature,
    sensitivity: Array,
    step_limit: float,
    llf_limit: float,
    loosest: float = LOOSEST_STEP,
    *,
    least: tuple[int, ...] = (),
) -> Refinement:
    """The error left after raising the counts, at the last point, until a coarser rule would do.

    `sensitivity` turns a score into a Newton step in standard errors. It begins with the `least`
    count of each depth, if those are given.
    """
    measure = np.zeros((1 + len(sensitivity), len(integrator.per_tree)))
    measure[0, 0], measure[1:, 1:] = 1 / llf_limit, sensitivity / step_limit
    raised = len(least) == len(integrator.counts) and _raise_to(integrator, least)
    fine = integrator.scores(integrator.counts) if raised else integrator.per_tree
    rungs = np.searchsorted(LADDER, integrator.counts)
    depths, ages = np.arange(len(rungs)), np.full(rungs.shape, STALE)
    errors = np.zeros((len(rungs), len(measure), rungs.shape[1]))  # in units of the limits

    def record(depth: int, trees: Mask, coarse: Array) -> None:
        if trees.any():
            gaps = measure @ (fine - coarse)
            gaps *= integrator.copies
            errors[depth] = gaps if trees.all() else np.where(trees, gaps, errors[depth])

    while True:
        total, grow = _growth(integrator, rungs, errors, loosest / step_limit)
        if grow.any():
            rungs, changed, raised = rungs + grow, grow.sum(axis=0) > 0, True
            integrator.counts, before = LADDER[rungs], fine
            fine = np.where(changed, integrator.scores(integrator.counts, changed), fine)
            for a in range(len(rungs)):  # the coarser rule is the one that a depth has grown from
                record(a, grow[a], before)
            ages = (ages + changed) * ~grow
        elif (stale := ages >= STALE).any():
            for a in depths[stale.any(axis=1)]:
                counts = LADDER[rungs - (depths == a)[:, None]]
                record(a, stale[a], integrator.scores(counts, stale[a]))
            ages[stale] = 0
        else:
            step = total[1:].max(initial=0) * step_limit
            gain = (fine - integrator.per_tree)[1:] @ integrator.copies if raised else None
            return Refinement(float(step), float(total[0] * llf_limit), raised, gain)


def _raise_to(integrator: Quadrature, least: tuple[int, ...]) -> bool:
    """Whether any count was below its depth's `least`; all that can be are raised to it."""
    before, counts = integrator.counts, np.maximum(integrator.counts, np.c_[list(least)])
    integrator.counts = np.where(
        _fits(integrator, counts.prod(axis=0, dtype=float)), counts, before
    )
    return not np.array_equal(integrator.counts, before)


def _growth(
    integrator: Quadrature, rungs: Index, errors: Array, slack: float
) -> tuple[Array, Mask]:
    """The total of each kind of error, and the (depths, trees) counts that should be raised."""
    # The root sum of squares guards against errors that happen to cancel.
    total = np.maximum(
        np.abs(errors.sum(axis=2)).sum(axis=0), np.sqrt(np.einsum("akt,akt->k", errors, errors))
    )
    # On a grid that has grown dear, settle for what a large table is allowed.
    cells = integrator.tree_rows * integrator.counts.prod(axis=0, dtype=float)
    if not total.max() > (allowed := np.clip(cells.sum() / DEAR_CELLS, 1, slack)):
        return total, np.zeros(rungs.shape, bool)
    blame = np.abs(errors[:, total > 1]).max(axis=1)
    stuck = ~_can_grow(integrator, rungs)
    if blame[~stuck].sum() <= 0.2 * blame[stuck].sum():
        return total, np.zeros(rungs.shape, bool)
    blame[stuck] = 0
    ranked = np.sort(blame, axis=None)[::-1]
    spared = np.clip(0.3 * allowed / total.max(), 0.01, 0.15)
    cut = ranked[np.searchsorted(np.cumsum(ranked), (1 - spared) * ranked.sum())]
    # One depth of a tree at a time, so that the limits on its grid hold.
    grow = (blame >= cut) & (np.arange(len(rungs))[:, None] == blame.argmax(axis=0))
    return total, _in_few_blocks(integrator, grow, blame, stuck, cells)


def _in_few_blocks(
    integrator: Quadrature, grow: Mask, blame: Array, stuck: Mask, cells: Array
) -> Mask:
    """`grow`, but with all the trees of a rule growing alike where two blocks would cost more."""
    if cells.sum() > 100 * integrator.block_cost:
        return grow
    rule = np.unique(rule_keys(integrator.counts), return_inverse=True)[1]
    depth = np.argmax([np.bincount(rule, own) for own in grow * blame], axis=0)[rule]
    together = (np.arange(len(grow))[:, None] == depth) & ~stuck
    some = np.bincount(rule, grow.any(axis=0)) > 0
    cheap = np.bincount(rule, cells * (together & ~grow).any(axis=0)) < integrator.block_cost
    return np.where((some & cheap)[rule], together, grow)


def coarser(counts: Index) -> Index:
    """The next smaller rule, at every depth."""
    return LADDER[np.maximum(np.searchsorted(LADDER, counts) - 1, 0)]


def raise_all(integrator: Quadrature, chosen: Mask | bool = True) -> bool:
    """Whether any chosen count could be raised within a grid's limits; all that can be, are."""
    rungs, before = np.searchsorted(LADDER, integrator.counts), integrator.counts
    for depth in range(len(rungs)):
        rungs[depth] += (_can_grow(integrator, rungs) & chosen)[depth]
    integrator.counts = LADDER[rungs]
    return not np.array_equal(integrator.counts, before)


def _can_grow(integrator: Quadrature, rungs: np.ndarray) -> np.ndarray:
    higher = LADDER[np.minimum(rungs + 1, len(LADDER) - 1)]
    grid = LADDER[rungs].prod(axis=0, dtype=float) * higher / LADDER[rungs]
    return (higher > LADDER[rungs]) & _fits(integrator, grid)


def _fits(integrator: Quadrature, grid: Array) -> Mask:
    """Which trees could have grids of those sizes."""
    return (grid <= MAX_GRID) & (grid * integrator.tree_rows <= MAX_CELLS)
