"""The posterior moments of the random effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array


class Effects(NamedTuple):
    """The posterior of one term's u, level by level."""

    mean: Array  # (levels, effects)
    covariance: Array  # (levels, effects, effects)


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
