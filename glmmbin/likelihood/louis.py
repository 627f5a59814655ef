"""Louis's (1982) formula, over weighted nodes or draws.

score       = E[complete-data score | y]
information = E[-complete-data Hessian | y] - Var[complete-data score | y]
"""

import numpy as np

from glmmbin._arrays import Array


def expected_score(scores: Array, weights: Array) -> Array:
    """The mean of (parameters, units, nodes) scores under (units, nodes) weights."""
    return (scores * weights) @ np.ones(weights.shape[1])  # einsum is slow along a few nodes


def score_variance(scores: Array, mean: Array, mass: Array) -> Array:
    """The variance of the scores about `mean`, summed over conditionally independent units.

    `mass` is each node's weight times the probability of whatever its unit is conditioned on, so
    that calls for successive levels add up by the law of total variance.
    """
    spread = scores - mean[:, :, None]
    spread *= np.sqrt(mass)
    flat = spread.reshape(len(scores), mass.size)
    return flat @ flat.T


def information(expected_hessian: Array, variance: Array) -> Array:
    """The observed information."""
    observed = -expected_hessian - variance
    return (observed + observed.T) / 2


def phi_hessian(extra: Array, second: Array) -> Array:
    """The Hessian in phi, from the (m, m, n) second derivatives in the extra predictors."""
    weighted = np.einsum("abn,bnk->ank", second, extra)
    return np.tensordot(extra, weighted, axes=([0, 1], [0, 1]))


def hessian_from_lower(blocks: Array) -> Array:
    """The symmetric matrix with the given lower triangle."""
    index = np.arange(len(blocks))
    return np.where(index[:, None] >= index, blocks, blocks.T)
