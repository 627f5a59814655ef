"""Louis's (1982) formula, over weighted nodes or draws.

score       = E[complete-data score | y]
information = E[-complete-data Hessian | y] - Var[complete-data score | y]
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from glmmbin._arrays import Array


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood, less the design's constant, and its derivatives at one point."""

    llf: float
    score: Array
    information: Array

    def penalised(self, penalty: Array | None, params: Array) -> Self:
        """With the log of a normal prior of that precision added."""
        if penalty is None:
            return self
        gradient = penalty @ params
        return replace(
            self,
            llf=self.llf - float(params @ gradient) / 2,
            score=self.score - gradient,
            information=self.information + penalty,
        )

    @staticmethod
    def total(parts: Sequence["Evaluation"]) -> "Evaluation":
        """The evaluation of independent parts together."""
        return Evaluation(
            sum(part.llf for part in parts),
            np.sum([part.score for part in parts], axis=0),
            np.sum([part.information for part in parts], axis=0),
        )


@dataclass(frozen=True)
class NoisyEvaluation(Evaluation):
    """One from draws. Its `llf` is rough: the precise one is a separate job, done once."""

    score_noise: Array  # the Monte Carlo covariance of the score
    information_noise: Array  # (replicates, ...): changes whose squared effects sum to the variance


class Effects(NamedTuple):
    """The posterior of one term's u, level by level."""

    mean: Array  # (levels, effects)
    covariance: Array  # (levels, effects, effects)


def expected_score(scores: Array, weights: Array) -> Array:
    """The mean of (parameters, units, nodes) scores under (units, nodes) weights."""
    return np.einsum("puk,uk->pu", scores, weights)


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
    return np.tril(blocks) + np.tril(blocks, -1).T


def carried(effects: list[Effects], before: list[Effects], after: list[Effects]) -> list[Effects]:
    """`effects`, with their means moved as those of an approximation to them have."""
    return [
        Effects(own.mean + new.mean - old.mean, own.covariance)
        for own, old, new in zip(effects, before, after, strict=True)
    ]


def mix(posteriors: Sequence[list[Effects]], weights: Array) -> list[Effects]:
    """The moments of a mixture of posteriors, term by term."""
    mixed = []
    for versions in zip(*posteriors, strict=True):
        means = np.array([version.mean for version in versions])
        mean = np.tensordot(weights, means, 1)
        between = np.einsum("k,kga,kgb->gab", weights, means - mean, means - mean)
        within = np.tensordot(weights, [version.covariance for version in versions], 1)
        mixed.append(Effects(mean, within + between))
    return mixed
