"""Expectation propagation (Minka 2001), with all sites updated at once.

A site is right when swapping it for the row's true density leaves the mean and variance of the
row's eta unchanged. The swapped (tilted) distribution is integrated on nodes of the current
marginal, so the rule adapts to it at no cost.
"""

import numpy as np

from glmmbin._arrays import CACHE_SIZE, Array, slices
from glmmbin._parallel import map_blocks
from glmmbin.families import bundles
from glmmbin.likelihood import hermite
from glmmbin.likelihood.gaussian import laplace
from glmmbin.likelihood.gaussian.approximation import (
    HEAVY,
    GaussianApproximation,
    SiteDerivatives,
    Sites,
)
from glmmbin.likelihood.gaussian.layout import Layout
from glmmbin.optimise.evaluation import Evaluation

MEMORY = 4  # sweeps that Anderson's acceleration combines
MANY_EFFECTS = 1_000  # whose factor is dear enough to spare
SHARP = 0.1  # an sd of eta within which a log-density is as good as quadratic


class ExpectationPropagation:
    """EP for one part. It keeps the last sites, as a start for the next evaluation."""

    def __init__(self, layout: Layout, precise: bool) -> None:
        self.layout, self._precise = layout, precise
        self.gaussian: GaussianApproximation | None = None
        self.derivatives = SiteDerivatives.none(layout.design.n_rows)
        self._nodes, self._nodes_per_sd = (11, 24) if precise else (5, 10)
        self._fewest, self._metric = self._nodes, laplace.Metric()

    def evaluate(self, params: Array, tolerance: float) -> Evaluation:
        """The likelihood and its gradient, with the Gaussian's `metric` for information.

        It sweeps until the sites' change could move a score by at most `tolerance` of its sd.
        """
        gaussian = self._start(params)
        eta_scale = gaussian.design.eta_scale
        widest = np.nan_to_num(np.sqrt(gaussian.variance.max()) / eta_scale)
        self._nodes = max(self._nodes, int(min(self._fewest + self._nodes_per_sd * widest, 81)))
        past: list[tuple[Array, Array]] = []
        best, damping, before = np.inf, 1.0, None
        for _ in range(100):
            log_norm, update, scaled = self._match(gaussian)
            change = float(np.linalg.norm(scaled))
            if np.isnan(change) and before:  # the step has overflowed
                gaussian, past, best, damping = before, [], np.inf, damping / 4
                continue
            if not change > tolerance or damping < 0.01:
                break
            if change > best:
                past, damping = [], max(damping / 2, 0.1)
            best, before = change, gaussian
            target = np.vstack(gaussian.sites) + damping * update
            past = [*past[1 - MEMORY :], (target, scaled)]
            gaussian = GaussianApproximation(self.layout, params, _extrapolate(past))
        llf = gaussian.log_volume + log_norm
        derivatives = self._site_derivatives(gaussian)
        if np.isfinite(llf):
            self.gaussian, self.derivatives = gaussian, derivatives
        return Evaluation(
            llf, gaussian.score(derivatives), self._metric(gaussian, derivatives, tolerance)
        )

    def _start(self, params: Array) -> GaussianApproximation:
        """The Gaussian of the last sites, if they still fit their rows; else of Laplace's."""
        last = self.gaussian
        if last is not None and np.array_equal(params, last.params):
            return last
        if last is not None and np.abs(params - last.params).max(initial=0) <= 1:
            gaussian = GaussianApproximation(self.layout, params, last.sites)
            if _sites_fit(gaussian):
                return gaussian
        start = None if last is None else last.mean
        if self.layout.size > MANY_EFFECTS:  # a step of half an sd in each is as near as EP needs
            gaussian = laplace.mode(self.layout, params, start, 0.5 * np.sqrt(self.layout.size))
            if _sites_fit(gaussian):
                return gaussian
        return laplace.mode(self.layout, params, start, 0.5)

    def _tilted(
        self, gaussian: GaussianApproximation, sd: Array, rows: slice
    ) -> tuple[Array, Array]:
        nodes, log_rule = hermite.rule(self._nodes)
        return hermite.normalise(gaussian.residual(sd[rows, None] * nodes, 0, rows)[0] + log_rule)

    def _blocks(self) -> list[slice]:
        return list(slices(self.layout.design.n_rows, CACHE_SIZE // self._nodes))

    def _match(self, gaussian: GaussianApproximation) -> tuple[float, Array, Array]:
        """The summed log normalisers, the sites' change, and that change on a common scale."""
        sd, nodes = _sd(gaussian), hermite.rule(self._nodes)[0]
        mean, square, log_norm = np.empty((3, len(sd)))

        def work(rows: slice) -> None:
            weights, log_norm[rows] = self._tilted(gaussian, sd, rows)
            mean[rows], square[rows] = weights @ nodes, weights @ nodes**2

        map_blocks(work, self._blocks())
        # Beyond these bounds the nodes have not covered the tilted distribution.
        ratio = np.clip(square - mean**2, 0.25, 4)
        precision, slope = (1 / ratio - 1) / sd**2, mean / (ratio * sd)
        scale = row_scales(gaussian, sd)
        scaled = np.concatenate([slope * scale, precision * sd * scale])
        return (
            float(log_norm.sum()),
            np.array([precision, slope + precision * gaussian.eta]),
            scaled,
        )

    def _site_derivatives(self, gaussian: GaussianApproximation) -> SiteDerivatives:
        """The family's derivatives averaged over the tilted distributions."""
        m, n, _ = gaussian.design.extra.shape
        found = SiteDerivatives(np.empty((m, n)), np.empty((m, n)), np.empty((m, m, n)))
        sd, nodes = _sd(gaussian), hermite.rule(self._nodes)[0]
        slope, heavy = gaussian.slope.copy(), gaussian.factor.stiffness > HEAVY

        def work(rows: slice) -> None:
            weights = self._tilted(gaussian, sd, rows)[0]
            eta = gaussian.eta[rows, None] + sd[rows, None] * nodes
            first, _, second = gaussian.density.extra_derivatives(gaussian.obs[rows], eta)
            if heavy:
                slopes = gaussian.design.family.slope(gaussian.obs[rows], eta)
                slope[rows] = np.einsum("nk,nk->n", slopes, weights)
            found.first[:, rows] = mean = np.einsum("mnk,nk->mn", first, weights)
            spread = first - mean[:, :, None]
            along = np.einsum("mnk,nk->mn", spread, weights * nodes)
            found.cross[:, rows] = along / sd[rows]
            second = np.einsum("abnk,nk->abn", second + spread[:, None] * spread, weights)
            found.second[:, :, rows] = second - along[:, None] * along

        if not m:
            return found
        map_blocks(work, self._blocks())
        return gaussian.steadied(found, slope)


def _sites_fit(gaussian: GaussianApproximation) -> bool:
    """Would the rows' true densities move their etas by little?

    Large counts make a site a poor fit within a short step, and the nodes would then miss the
    tilted distribution.
    """
    slope = gaussian.residual(np.zeros((len(gaussian.eta), 1)), 1)[1][:, 0]
    sharp = gaussian.variance < (SHARP * gaussian.design.eta_scale) ** 2
    return bool((slope**2 * gaussian.variance)[sharp].sum() < 1)


def row_scales(gaussian: GaussianApproximation, sd: Array) -> Array:
    """The factors that put the changes of the rows' sites on a common scale."""
    # A row counts as at least an average one, but for no more than is known of its eta.
    weight = np.abs(bundles.diagonal(gaussian.weight))
    return (weight + np.minimum(weight.mean(), sd**-2) + 1e-12) ** -0.5


def _sd(gaussian: GaussianApproximation) -> Array:
    """Each row's marginal sd, floored so that differences of moments keep their digits."""
    eta_scale = gaussian.design.eta_scale
    return np.sqrt(np.maximum(gaussian.variance, 1e-5 / (np.abs(gaussian.weight) + eta_scale**-2)))


def _extrapolate(past: list[tuple[Array, Array]]) -> Sites:
    """Anderson's (1965) mixing: the blend of recent targets whose changes cancel best."""
    target, change = past[-1]
    if len(past) > 1:
        differences = np.array([change - earlier for _, earlier in past[:-1]])
        mix = np.linalg.lstsq(differences @ differences.T, differences @ change, rcond=1e-10)[0]
        blend = target - sum(c * (target - t) for c, (t, _) in zip(mix, past, strict=False))
        target = np.where(blend[0] * target[0] > 0, blend, target) if len(target) == 2 else blend
    return Sites(target[0] if len(target) == 2 else target[:-1], target[-1])
