"""Gauss-Hermite rules for the standard normal distribution."""

from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from glmmbin._arrays import Array

MAX_NODES = 301  # the outer weights of larger rules underflow
LARGEST_SUM = 1e200


@cache
def rule(count: int) -> tuple[Array, Array]:
    """Nodes, and the logs of weights that sum to one."""
    nodes, weights = roots_hermitenorm(count)
    return nodes, np.log(weights / weights.sum())


@lru_cache(maxsize=256)
def grid(counts: tuple[int, ...]) -> Array:
    """The product rule's nodes under a row of ones: (1 + axes, nodes), the first axis slowest."""
    mesh = np.meshgrid(*(rule(count)[0] for count in counts), indexing="ij")
    return np.array([np.ones(mesh[0].size), *(axis.ravel() for axis in mesh)])


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """The weights scaled to sum to one along the last axis, and the log of their sum."""
    shape, size = log_weights.shape, log_weights.shape[-1]
    logs, ones = log_weights.reshape(-1, size), np.ones(size)
    # The middle one is seldom far below the largest, which is dear to find along a short axis.
    with np.errstate(over="ignore", invalid="ignore"):
        weights = logs - (top := logs[:, size // 2])[:, None]
        total = np.exp(weights, out=weights) @ ones
    if not total.max(initial=0) < LARGEST_SUM:
        weights = logs - (top := logs.max(axis=1))[:, None]
        total = np.exp(weights, out=weights) @ ones
    weights *= (1 / total)[:, None]
    return weights.reshape(shape), (np.log(total) + top).reshape(shape[:-1])


def sobol(dimensions: int, points: int) -> Array:
    """(dimensions, points) standard normal points, for where a product rule would be too large."""
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(dimensions, rng=0).random(points) + 2.0**-31).T
