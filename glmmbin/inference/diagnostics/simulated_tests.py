"""Monte Carlo tests that allow for the estimation of the parameters, with no refits.

The first of every array's data sets is the observed one. A statistic is regressed on the
parameters' scores over the others, and what is left is compared. To first order that does not
depend on whether the parameters are the true ones or estimates (Neyman 1959).
"""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array

LEAST_LEFT = 0.05  # of a statistic's variance: with less, a parameter has already fitted it


class Adjusted(NamedTuple):
    residuals: Array  # (data sets, statistics), each with the same variance
    expected: Array  # of the observed statistics, given their scores
    left: Array  # the share of each one's variance that the scores leave


def adjusted(statistics: Array, scores: Array) -> Adjusted:
    spread = scores[1:].std(axis=0)
    varying = spread > 0
    centred = (scores[:, varying] - scores[1:, varying].mean(axis=0)) / spread[varying]
    x = np.column_stack([np.ones(len(scores)), centred])
    _, values, axes = np.linalg.svd(x[1:], full_matrices=False)
    kept = values > 1e-6 * values[0]
    x = x @ axes[kept].T / values[kept]
    fitted, leverage = x @ (x[1:].T @ statistics[1:]), (x**2).sum(axis=1)
    # The observed set is not in the regression, so its leverage adds to its variance.
    variance = np.append(1 + leverage[0], np.maximum(1 - leverage[1:], 1e-6))
    residuals = (statistics - fitted) / np.sqrt(variance)[:, None]
    residuals[np.abs(residuals) < 1e-10 * np.abs(fitted)] = 0
    total = statistics[1:].var(axis=0)
    left = np.divide(residuals[1:].var(axis=0), total, np.ones(len(total)), where=total > 0)
    return Adjusted(residuals, fitted[0], left)


def upper_tail(values: Array) -> float:
    return float(np.mean(values >= values[0]))


class Result(NamedTuple):
    observed: float
    expected: float
    p: float


def two_sided(statistic: Array, scores: Array) -> Result:
    """The test of one statistic. It has no p-value if the scores all but determine it."""
    found = adjusted(statistic[:, None], scores)
    values = found.residuals[:, 0]
    p = min(2 * min(upper_tail(values), upper_tail(-values)), 1)
    expected = max(found.expected[0], 0) if statistic.min() >= 0 else found.expected[0]
    return Result(statistic[0], expected, p if found.left[0] > LEAST_LEFT else np.nan)


def joint(statistics: Array, scores: Array) -> Result:
    """The test of several statistics together, by their Mahalanobis distance."""
    residuals = adjusted(statistics, scores).residuals
    whitened = np.linalg.svd(residuals, full_matrices=False)[0]
    distances = len(residuals) * (whitened**2).sum(axis=1)
    # The ranks treat all sets alike. That caps a distance, so the one shown leaves its own set out.
    own = residuals[0] @ np.linalg.pinv(np.cov(residuals[1:].T)) @ residuals[0]
    return Result(own, statistics.shape[1], upper_tail(distances))


def band(curves: Array, scores: Array, alpha: float = 0.05) -> tuple[Array, Array]:
    """The observed curve less what is expected, and the half-width of a simultaneous band."""
    residuals = adjusted(curves, scores).residuals
    sds = np.maximum(residuals[1:].std(axis=0), 1e-12)
    return residuals[0], sds * np.quantile(np.abs(residuals[1:] / sds).max(axis=1), 1 - alpha)
