"""Gauss-Hermite rules for the standard normal distribution."""

from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from glmmbin._arrays import Array

MAX_NODES = 301  # the outer weights of larger rules underflow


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
    top = log_weights.max(axis=-1, keepdims=True)
    weights = np.exp(log_weights - top)
    total = weights @ np.ones((weights.shape[-1], 1))
    weights /= total
    return weights, (np.log(total) + top)[..., 0]


def sobol(dimensions: int, points: int) -> Array:
    """(dimensions, points) standard normal points, for where a product rule would be too large."""
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(dimensions, rng=0).random(points) + 2.0**-31).T
