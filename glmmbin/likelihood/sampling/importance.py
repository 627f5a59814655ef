"""Importance sampling from the Gaussian approximation, on scrambled Sobol points.

Each connected component has its own weights, so that their variance does not add up.
"""

import numpy as np

from glmmbin._arrays import Array, summing
from glmmbin._parallel import map_blocks
from glmmbin.likelihood import hermite
from glmmbin.likelihood.density.ratio import SiteRatio
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation
from glmmbin.likelihood.sampling import normals
from glmmbin.likelihood.sampling.draws import Sample, draw_blocks
from glmmbin.likelihood.sampling.tempering import GaussianMeans
from glmmbin.optimise.monte_carlo_error import REPLICATES, power_of_two

TAIL = 4.0  # sds: about as far as some thousands of draws reach
FIRST_DRAWS = 256  # for the likelihood, without a sample to begin with
ROUNDING = 4e-4  # of the summed log weights, a tenth of the error that the likelihood aims at


def quickest_ratio(gaussian: GaussianApproximation) -> SiteRatio:
    """`gaussian.ratio`; in single precision, if a few wide draws show that it has the digits."""
    ratio, rng = gaussian.ratio, np.random.default_rng(0)
    if (single := ratio.single) is None:
        return ratio
    deviation = gaussian.factor.backward(rng.normal(0, 1.5, (gaussian.layout.size, 4)))
    with np.errstate(all="ignore"):
        gaps = (single.at(deviation, 0).value - ratio.at(deviation, 0).value).sum(axis=0)
    return single if np.abs(gaps).max() < ROUNDING else ratio


def _replicate(
    gaussian: GaussianApproximation, ratio: SiteRatio, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws less the mean, and each component's log weights."""
    points = normals.evenly_spread(gaussian.layout.component, count, rng)
    deviation = gaussian.factor.backward(points)

    def weighed(block: slice) -> Array:
        found = ratio.at(deviation[:, block], 0).value
        return (
            found if np.isfinite(found).all() else gaussian.ratio.at(deviation[:, block], 0).value
        )

    return deviation, np.hstack([weighed(block) for block in draw_blocks(gaussian, count)])


def _threaded(gaussian: GaussianApproximation, draws: int) -> bool:
    return gaussian.design.n_rows * draws > 1_000_000


def sample(gaussian: GaussianApproximation, draws: int, rng: np.random.Generator) -> Sample:
    """Weighted draws. Their number must be a power of two, and at least `REPLICATES`."""
    ratio = quickest_ratio(gaussian)
    replicates = map_blocks(
        lambda stream: _replicate(gaussian, ratio, draws // REPLICATES, stream),
        rng.spawn(REPLICATES),
        _threaded(gaussian, draws),
    )
    deviation, log_weights = (np.hstack(part) for part in zip(*replicates, strict=True))
    return Sample(deviation, hermite.normalise(log_weights)[0], log_weights=log_weights)


def single_replicate(
    gaussian: GaussianApproximation, draws: int, rng: np.random.Generator
) -> tuple[Sample, float]:
    """One replicate and its `log_ratio`, for a caller that measures the noise itself."""
    deviation, log_weights = _replicate(gaussian, gaussian.ratio, draws, rng)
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
    """Along the last axis, the log mean weight and the mean log weight; and the covariance of those
    logs with the weights over their mean, and with themselves.
    """
    (shares, total), count = hermite.normalise(log_weights), log_weights.shape[-1]
    gaps = log_weights - (mean := log_weights.mean(axis=-1))[..., None]
    products = (np.einsum("...d,...d->...", own, gaps) for own in (shares, gaps / count))
    return np.array([total - np.log(count), mean, *products])


def _pooled(one: Array, other: Array, share: float) -> Array:
    """The `_summary` of two sets of draws together, of which the `other` is that share."""
    found = (1 - share) * one + share * other
    found[0] = np.logaddexp(one[0] + np.log1p(-share), other[0] + np.log(share))
    return found


def _log_mean(ratios: Array) -> tuple[float, float]:
    """The summed logs of the means of (components, replicates) ratios, and its variance."""
    means = ratios.mean(axis=1)
    variance = float((ratios.var(axis=1, ddof=1) / means**2).sum()) / REPLICATES
    # The log of a mean is biased by half its variance, which would add up over components.
    return float(np.log(means).sum()) + variance / 2, variance


def _estimate(summary: Array, known: GaussianMeans | None, seen: int) -> tuple[float, float]:
    """`log_ratio` from a (4, components, replicates) summary of `seen` normal values.

    The log weights follow the weights closely, so where their mean is `known` they are a control.
    """
    logs, means, covariances, squares = summary
    shares, total = hermite.normalise(logs)
    rest, variance = _log_mean(REPLICATES * shares)
    if known:
        # Each half of the replicates uses the other's coefficient, which leaves the mean unbiased.
        top, bottom = (
            a.reshape(len(a), 2, -1).sum(axis=2)[:, ::-1] for a in (covariances, squares)
        )
        slopes = np.clip(top / np.maximum(bottom, 1e-300), 0, 1).repeat(REPLICATES // 2, axis=1)
        controlled, left = _log_mean(REPLICATES * shares - slopes * (means - known.means[:, None]))
        left += float(slopes.max(axis=1) @ known.doubts(0.5 / seen)) ** 2
        if left < variance and np.isfinite(controlled):
            rest, variance = controlled, left
    return float((total - np.log(REPLICATES)).sum()) + rest, float(np.sqrt(variance))


def log_ratio(
    gaussian: GaussianApproximation,
    target: float,
    most: float,
    rng: np.random.Generator,
    last: Sample | None = None,
) -> tuple[float, float]:
    """log(exact likelihood) - `gaussian.log_volume`, and its standard error.

    Draws are added to this Gaussian's `last` sample, up to `most`, until that meets the `target`.
    """
    ratio, layout = quickest_ratio(gaussian), gaussian.layout
    known = GaussianMeans(gaussian) if gaussian.design.family.width == 1 else None

    def drawn(count: int) -> Array:
        found = map_blocks(
            lambda stream: _summary(_replicate(gaussian, ratio, count // REPLICATES, stream)[1]),
            rng.spawn(REPLICATES),
            _threaded(gaussian, count),
        )
        return np.stack(found, axis=-1)

    if last and last.log_weights is not None:
        draws = last.log_weights.shape[1]
        summary = _summary(last.log_weights.reshape(layout.n_components, REPLICATES, -1))
    else:
        summary = drawn(draws := power_of_two(min(most, FIRST_DRAWS)))
    while True:
        found, error = _estimate(summary, known, draws * layout.size)
        if not error > target or most - draws < draws / 2:
            return found, error
        # On Sobol points the error falls faster than the root, so a long leap overshoots.
        factor = np.clip(2 * ((error / target) ** 2 - 1), 1, 16)
        more = power_of_two(min(factor * draws, most - draws))
        summary, draws = _pooled(summary, drawn(more), more / (draws + more)), draws + more
