"""What the incomplete factor leaves out of the likelihood, -log det S / 2, by random probes.

S has a unit diagonal, so that is the trace of log S - S + I, whose noise is of the second order in
the other elements. The same probes serve at nearby parameters, and give derivatives by differences.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin._parallel import map_blocks
from glmmbin.likelihood.gaussian.sparse import conjugate_gradients
from glmmbin.likelihood.gaussian.sparse.iterative import IterativeFactor
from glmmbin.optimise.monte_carlo_error import REPLICATES

RESIDUAL = 1e-4  # the quadrature's relative error is about its square
COARSE = 128  # effects of the smallest groupings, up to which each is worth solves of its own
COARSE_CELLS = 2e7  # those times all the effects, which memory must hold a few times over
STEP = 0.01  # of the scale on which the likelihood bends


class Replicates(NamedTuple):
    """Independent estimates, along the first axis."""

    value: Array
    score: Array
    hessian: Array


def _coarse_directions(factor: IterativeFactor) -> Array:
    """An orthonormal basis for the groupings of few levels, and the directions that they move.

    Such a level trades against all those within it, and would cause most of the probes' noise.
    """
    layout, places = factor.layout, list[int]()
    most = min(COARSE, COARSE_CELLS / layout.size)
    for grouping in reversed(layout.groupings[2:]):
        own = range(layout.size)[grouping.span]
        places += own if len(places) + len(own) <= most else ()
    units = 1.0 * np.equal.outer(np.arange(layout.n_first, layout.size), places)
    solved = conjugate_gradients.solve(factor.complement, units, RESIDUAL).solution
    return np.linalg.qr(np.hstack([units, solved]))[0]


def _probes(coarse: Array, key: list[int]) -> Array:
    signs = 2.0 * np.random.default_rng(key).integers(2, size=(len(coarse), REPLICATES)) - 1
    return signs - coarse @ (coarse.T @ signs) if coarse.size else signs


def _estimates(
    factor: IterativeFactor, coarse: Array, batches: int, key: list[int], steps: int = 0
) -> Array:
    """The trace is exact along the `coarse` directions, and the probes keep out of those."""

    def forms(vectors: Array) -> Array:
        solved = conjugate_gradients.solve(factor.complement, vectors, RESIDUAL, steps)
        return solved.log_forms() * np.einsum("qc,qc->c", vectors, vectors)

    exact = forms(coarse).sum() if coarse.size else 0.0
    probed = map_blocks(lambda batch: forms(_probes(coarse, [*key, batch])), range(batches))
    return -(exact + np.array(probed)) / 2


def values(factor: IterativeFactor, batches: int, key: list[int]) -> Array:
    """Its (batches, replicates) estimates."""
    return _estimates(factor, _coarse_directions(factor), batches, key)


def derivatives(
    factor_at: Callable[[Array], IterativeFactor], scales: Array, batches: int, key: list[int]
) -> Replicates:
    """Its derivatives in the parameters that have a scale. `factor_at` takes a step in them."""
    size, free, lengths = len(scales), np.flatnonzero(scales), STEP * scales
    centre, steps = factor_at(np.zeros(size)), np.diag(lengths)
    coarse, few = _coarse_directions(centre), max(batches // 4, 1)
    # A fixed number of steps keeps the estimate smooth in the parameters.
    vectors = np.hstack([coarse, _probes(coarse, [*key, 0])])
    count = len(conjugate_gradients.solve(centre.complement, vectors, RESIDUAL).lengths) + 1
    pairs: list[Index] = list(map(np.array, combinations(free, 2)))
    jobs = [(side * steps[j], batches) for j in free for side in (1, -1)]
    jobs += [(steps[pair].sum(axis=0), few) for pair in pairs]
    middle = _estimates(centre, coarse, batches, key, count)
    found = map_blocks(lambda job: _estimates(factor_at(job[0]), coarse, job[1], key, count), jobs)
    rises = [own - middle[: len(own)] for own in found]
    score, hessian, up = np.zeros((REPLICATES, size)), np.zeros((REPLICATES, size, size)), {}
    for j, up[j], down in zip(free, rises[::2], rises[1::2], strict=False):
        score[:, j] = (up[j] - down).mean(axis=0) / (2 * lengths[j])
        hessian[:, j, j] = (up[j] + down).mean(axis=0) / lengths[j] ** 2
    for (j, k), both in zip(pairs, rises[2 * len(free) :], strict=True):
        mixed = (both - up[j][:few] - up[k][:few]).mean(axis=0)
        hessian[:, j, k] = hessian[:, k, j] = mixed / (lengths[j] * lengths[k])
    return Replicates(middle.mean(axis=0), score, hessian)
