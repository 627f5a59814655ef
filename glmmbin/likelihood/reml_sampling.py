"""REML's outer integral, over parameters that cannot be made part of u.

Write gamma for the fixed effects and thresholds. Given the rest, gamma is sampled by importance
around its conditional maximum, and is missing data in Louis's formula, with any evaluator of the
ordinary likelihood as the complete-data one. Each draw moves with that maximum, which removes
most of the noise.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from glmmbin._arrays import Array, Index, symmetric_inverse
from glmmbin.likelihood import hermite, louis
from glmmbin.likelihood.effects import Effects, mix
from glmmbin.optimise.evaluation import Evaluation, NoisyEvaluation
from glmmbin.optimise.monte_carlo_error import REPLICATES

Inner = Callable[
    [Array, int], tuple[Evaluation, list[Effects]]
]  # of parameters and a draw's number


class Marginal:
    """The integral. `centre(params)` gives the maximum over gamma, and the information there."""

    def __init__(
        self,
        inner: Inner,
        centre: Callable[[Array], tuple[Array, Array]],
        gamma: Index,
        tail_df: float,
        seed: int,
    ) -> None:
        self.inner = inner
        self.centre = centre
        self.gamma = gamma
        self.df = tail_df
        self.seed = seed
        self.mean: Array = np.empty(0)
        self.covariance: Array = np.empty(0)
        self.mean_noise: Array = np.empty(0)
        self.covariance_noise: Array = np.empty(0)  # as an evaluation's `information_noise`
        self.llf_error = np.nan
        self.effects: list[Effects] = []
        self.effects_centre: Array = np.empty(0)  # the mean of the draws that made them

    def _points(self, draws: int) -> tuple[Array, Array]:
        """Mirrored pairs of multivariate t points, by replicate, and their log density."""
        from scipy.stats import qmc

        size, df = len(self.gamma), self.df
        streams = np.random.default_rng(self.seed).spawn(REPLICATES)
        pairs = max(draws // (2 * REPLICATES), 1)
        uniform = np.vstack([qmc.Sobol(size + 1, rng=s).random(pairs) for s in streams]) + 2.0**-31
        half = special.ndtri(uniform[:, 1:]) * np.sqrt(df / special.chdtri(df, uniform[:, :1]))
        points = np.stack([half, -half], axis=1).reshape(-1, size)
        scale = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
        kernel = (df + size) * np.log1p((points**2).sum(axis=1) / df) + size * np.log(df * np.pi)
        return points, scale - kernel / 2

    def evaluate(self, params: Array, draws: int) -> NoisyEvaluation:
        """The restricted likelihood's derivatives in the other parameters; zero for gamma."""
        gamma = self.gamma
        centre, curvature = self.centre(params)
        spread = symmetric_inverse(curvature[np.ix_(gamma, gamma)])
        root = np.linalg.cholesky(spread)
        carry = np.eye(len(params))  # column j: how all parameters move with parameter j
        carry[gamma] -= spread @ curvature[gamma]

        points, log_density = self._points(draws)
        deviations = points @ root.T
        found = []
        for k, deviation in enumerate(deviations):
            trial = centre.copy()
            trial[gamma] += deviation
            found.append(self.inner(trial, k))
        llfs = np.nan_to_num([point.llf for point, _ in found], nan=-np.inf, neginf=-np.inf)
        weights, total = hermite.normalise(llfs - log_density)
        raw = np.nan_to_num([point.score for point, _ in found]).T * (weights > 0)
        used = np.flatnonzero(weights).tolist()
        slopes = -np.nan_to_num([point.information[:, gamma] for point, _ in found])
        control = _stein_terms(deviations, raw[gamma], slopes, weights, spread)
        scores = carry.T @ raw
        scores -= (scores @ weights)[:, None]
        steadied = carry.T @ (raw + control)

        def noise(values: Array) -> Array:
            shares = (values - (values @ weights)[:, None]) * weights
            sums = shares.reshape(len(values), REPLICATES, -1).sum(axis=2)
            return sums @ sums.T * REPLICATES / (REPLICATES - 1)

        # Stein's identity: this is zero for a Gaussian posterior, and has the deviations' mean.
        excess = deviations.T + spread @ raw[gamma]
        widening = excess - (excess @ weights)[:, None]
        changes, informations = (np.zeros((REPLICATES, *m.shape)) for m in (spread, curvature))
        for k in used:
            own, replicate = carry.T @ found[k][0].information @ carry, k * REPLICATES // len(found)
            variance = np.outer(scores[:, k], scores[:, k])
            informations[replicate] += weights[k] * louis.information(-own, variance)
            changes[replicate] += weights[k] * np.outer(widening[:, k], deviations[k])
        changes = (changes + changes.transpose(0, 2, 1)) / 2
        mass = weights.reshape(REPLICATES, -1).sum(axis=1)

        def unevenness(shares: Array) -> Array:
            gaps = shares - mass[:, None, None] * shares.sum(axis=0)
            return gaps * np.sqrt(REPLICATES / (REPLICATES - 1))

        excess += spread @ control[gamma]
        shift = excess @ weights
        self.mean, self.covariance = centre[gamma] + shift, spread + changes.sum(axis=0)
        self.mean_noise, self.covariance_noise = noise(excess), unevenness(changes)
        self.llf_error = float(np.sqrt(REPLICATES) * mass.std(ddof=1))
        self.effects = mix([found[k][1] for k in used], weights[used])
        self.effects_centre = centre.copy()
        self.effects_centre[gamma] += weights @ deviations
        llf = float(total - np.log(len(points)) + np.log(np.diag(root)).sum())
        information, uneven = informations.sum(axis=0), unevenness(informations)
        return NoisyEvaluation(llf, steadied @ weights, information, noise(steadied), uneven)


def _stein_terms(
    deviations: Array, gradient: Array, slopes: Array, weights: Array, spread: Array
) -> Array:
    """(parameters, draws) terms of mean zero that cancel the part of each score quadratic in gamma.

    `slopes` holds each draw's derivatives of the scores in gamma, and their regression on the
    deviations is the third derivative. Each half of the draws uses the other's, since its own
    would bias it.
    """
    terms, halves = np.empty((slopes.shape[1], len(weights))), np.split(np.arange(len(weights)), 2)
    for own, other in zip(halves, halves[::-1], strict=True):
        root = np.sqrt(weights[other, None])
        regressors = np.column_stack([np.ones(len(other)), deviations[other]]) * root
        third = np.linalg.lstsq(
            regressors, slopes[other].reshape(len(other), -1) * root, rcond=None
        )[0][1:]
        matrices = third.T.reshape(*slopes.shape[1:], -1) @ spread
        quadratic = np.einsum("jak,ka->jk", matrices @ gradient[:, own], deviations[own])
        terms[:, own] = (quadratic + np.einsum("jaa->j", matrices)[:, None]) / 2
    return terms
