"""Importance sampling from the Gaussian approximation, on scrambled Sobol points.

Each connected component has its own weights, so that their variance does not add up.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from glmmbin._arrays import Array, Index, places_within, summing
from glmmbin._parallel import map_blocks
from glmmbin.likelihood import hermite
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation
from glmmbin.likelihood.gaussian.layout import Layout
from glmmbin.likelihood.sampling import tempering
from glmmbin.likelihood.sampling.draws import Sample, draw_blocks
from glmmbin.optimise.monte_carlo_error import REPLICATES

MAX_SOBOL = 400  # dimensions; beyond, the points are no better than random ones
MIN_SOBOL = 8  # points
BITS = 30  # of each Sobol point
TAIL = 4.0  # sds: about as far as some thousands of draws reach


@cache
def _directions(digits: int) -> Index:
    """The (dimensions, digits, digits) bits of numbers whose sums are the first Sobol points."""
    from scipy.stats import qmc  # slow to import, and most fits do without

    points = qmc.Sobol(MAX_SOBOL, scramble=False).random_base2(digits)[2 ** np.arange(digits)]
    return (points.T[:, :, None] * 2 ** np.arange(1, digits + 1)).astype(np.int64) & 1


def _normals(layout: Layout, count: int, rng: np.random.Generator) -> Array:
    """(size, count) standard normal points, evenly spread within each component.

    Each effect has a linear scramble and a digital shift of its own (Matousek 1998), which makes
    the components independent.
    """
    if np.bincount(layout.component).max() > MAX_SOBOL or count < MIN_SOBOL:
        return rng.standard_normal((layout.size, count))
    digits = count.bit_length() - 1
    leading = 2 ** np.arange(BITS - 1, BITS - 1 - digits, -1)
    scramble = leading + rng.integers(leading, size=(layout.size, 1, digits))
    bits = _directions(digits)[places_within(layout.component)]
    points = rng.integers(2**BITS, size=(layout.size, 1))
    for direction in np.bitwise_xor.reduce(bits * scramble, axis=2).T:
        points = np.hstack([points, points ^ direction[:, None]])
    return ndtri((points + 0.5) / 2**BITS)


def _replicate(
    gaussian: GaussianApproximation, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws less the mean, and each component's log weights."""
    deviation = gaussian.factor.backward(_normals(gaussian.layout, count, rng))
    log_weights = [
        gaussian.ratio.at(deviation[:, block], 0).value for block in draw_blocks(gaussian, count)
    ]
    return deviation, np.hstack(log_weights)


def _threaded(gaussian: GaussianApproximation, draws: int) -> bool:
    return gaussian.design.n_rows * draws > 500_000


def sample(gaussian: GaussianApproximation, draws: int, rng: np.random.Generator) -> Sample:
    """Weighted draws. Their number must be a power of two, and at least `REPLICATES`."""
    replicates = map_blocks(
        lambda stream: _replicate(gaussian, draws // REPLICATES, stream),
        rng.spawn(REPLICATES),
        _threaded(gaussian, draws),
    )
    deviation, log_weights = (np.hstack(part) for part in zip(*replicates, strict=True))
    return Sample(deviation, hermite.normalise(log_weights)[0])


def single_replicate(
    gaussian: GaussianApproximation, draws: int, rng: np.random.Generator
) -> tuple[Sample, float]:
    """One replicate and its `log_ratio`, for a caller that measures the noise itself."""
    deviation, log_weights = _replicate(gaussian, draws, rng)
    weights, totals = hermite.normalise(log_weights)
    return Sample(deviation, weights, 1), float((totals - np.log(draws)).sum())


def effective_shares(weights: Array) -> Array:
    """Each component's effective sample size, as a share of the draws."""
    return 1 / (weights.shape[1] * (weights**2).sum(axis=1))


def tail_weight(gaussian: GaussianApproximation) -> float:
    """The largest log weight, relative to that at the mean, far out along any one effect.

    A level whose responses all lie at one end has a tail as wide as its prior. The draws seldom go
    there, so even weights would hide the mass that they miss.
    """
    variances = np.hstack(
        [
            np.einsum("gaa->ga", effects.covariance)[term.codes]
            for term, effects in zip(gaussian.design.terms, gaussian.effects(), strict=True)
        ]
    )
    moves, largest = TAIL * gaussian.moments.leverage / np.sqrt(variances), 0.0
    for move, term in zip(moves.T, gaussian.design.column_terms, strict=True):
        values = gaussian.residual(np.outer(move, [0, -1, 1]), 0)[0]
        totals = summing(term.codes, term.n_levels) @ (values[:, 1:] - values[:, :1])
        largest = max(largest, float(totals.max()))
    return largest


def _summary(log_weights: Array) -> Array:
    """Each component's log mean weight, and mean log weight; and the covariance of those logs with
    the weights over their mean, and with themselves.
    """
    shares, total = hermite.normalise(log_weights)
    gaps = log_weights - (mean := log_weights.mean(axis=1))[:, None]
    squares = np.einsum("cd,cd->c", gaps, gaps) / (count := shares.shape[1])
    return np.array([total - np.log(count), mean, np.einsum("cd,cd->c", shares, gaps), squares])


def _log_mean(ratios: Array) -> tuple[float, float]:
    """The summed logs of the means of (components, replicates) ratios, and its variance."""
    means = ratios.mean(axis=1)
    variance = float((ratios.var(axis=1, ddof=1) / means**2).sum()) / REPLICATES
    # The log of a mean is biased by half its variance, which would add up over components.
    return float(np.log(means).sum()) + variance / 2, variance


def log_ratio(
    gaussian: GaussianApproximation, draws: int, rng: np.random.Generator
) -> tuple[float, float]:
    """log(exact likelihood) - `gaussian.log_volume`, and its standard error.

    The log weights follow the weights closely, and their mean is known: so they are a control.
    """
    found = map_blocks(
        lambda stream: _summary(_replicate(gaussian, draws // REPLICATES, stream)[1]),
        rng.spawn(REPLICATES),
        _threaded(gaussian, draws),
    )
    logs, means, covariances, squares = np.transpose(found, (1, 2, 0))
    shares, total = hermite.normalise(logs)
    rest, variance = _log_mean(REPLICATES * shares)
    if gaussian.design.family.width == 1:
        seen = draws * gaussian.layout.size  # values, in all directions together
        known, doubt = tempering.gaussian_means(gaussian, -ndtri(0.5 / seen))
        # Each half of the replicates uses the other's coefficient, which leaves the mean unbiased.
        top, bottom = (
            a.reshape(len(a), 2, -1).sum(axis=2)[:, ::-1] for a in (covariances, squares)
        )
        slopes = np.clip(top / np.maximum(bottom, 1e-300), 0, 1).repeat(REPLICATES // 2, axis=1)
        controlled, left = _log_mean(REPLICATES * shares - slopes * (means - known[:, None]))
        if (left := left + float(slopes.max(axis=1) @ doubt) ** 2) < variance:
            rest, variance = (controlled, left) if np.isfinite(controlled) else (rest, variance)
    return float((total - np.log(REPLICATES)).sum()) + rest, float(np.sqrt(variance))
