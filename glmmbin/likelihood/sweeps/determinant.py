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
STEP = 0.01  # of the scale on which the likelihood bends


class Replicates(NamedTuple):
    """Independent estimates, along the first axis."""

    value: Array
    score: Array
    hessian: Array


def _solved(factor: IterativeFactor, key: list[int], steps: int = 0) -> conjugate_gradients.Solved:
    size = factor.layout.size - factor.layout.n_first
    probes = 2.0 * np.random.default_rng(key).integers(2, size=(size, REPLICATES)) - 1
    return conjugate_gradients.solve(factor.complement, probes, RESIDUAL, steps)


def values(factor: IterativeFactor, batches: int, key: list[int], steps: int = 0) -> Array:
    """Its (batches, replicates) estimates."""
    size = factor.layout.size - factor.layout.n_first
    forms = map_blocks(lambda k: _solved(factor, [*key, k], steps).log_forms(), range(batches))
    return -size / 2 * np.array(forms)


def derivatives(
    factor_at: Callable[[Array], IterativeFactor], scales: Array, batches: int, key: list[int]
) -> Replicates:
    """Its derivatives in the parameters that have a scale. `factor_at` takes a step in them."""
    size, free, lengths = len(scales), np.flatnonzero(scales), STEP * scales
    centre, steps = factor_at(np.zeros(size)), np.diag(lengths)
    # A fixed number of steps keeps the estimate smooth in the parameters.
    count, few = len(_solved(centre, [*key, 0]).lengths) + 1, max(batches // 4, 1)
    pairs: list[Index] = list(map(np.array, combinations(free, 2)))
    jobs = [(side * steps[j], batches) for j in free for side in (1, -1)]
    jobs += [(steps[pair].sum(axis=0), few) for pair in pairs]
    middle = values(centre, batches, key, count)
    found = map_blocks(lambda job: values(factor_at(job[0]), job[1], key, count), jobs)
    rises = [own - middle[: len(own)] for own in found]
    score, hessian, up = np.zeros((REPLICATES, size)), np.zeros((REPLICATES, size, size)), {}
    for j, up[j], down in zip(free, rises[::2], rises[1::2], strict=False):
        score[:, j] = (up[j] - down).mean(axis=0) / (2 * lengths[j])
        hessian[:, j, j] = (up[j] + down).mean(axis=0) / lengths[j] ** 2
    for (j, k), both in zip(pairs, rises[2 * len(free) :], strict=True):
        mixed = (both - up[j][:few] - up[k][:few]).mean(axis=0)
        hessian[:, j, k] = hessian[:, k, j] = mixed / (lengths[j] * lengths[k])
    return Replicates(middle.mean(axis=0), score, hessian)
