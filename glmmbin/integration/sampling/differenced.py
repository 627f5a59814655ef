"""Louis's formula over draws, for designs with a field.

The missing data are w in u = mean + inv(L') w, where the mean and L are those of the Gaussian at
the parameters, with the sites held fixed. As in `transport`, the complete-data score is then
constant if the posterior is Gaussian. A dense L has no cheap derivative, so theta and rho are moved
a little and the complete-data likelihood is differenced.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, slices
from glmmbin._parallel import map_blocks
from glmmbin.integration import louis
from glmmbin.integration.gaussian.posterior import Gaussian, SiteDerivatives
from glmmbin.integration.sampling.located import Located
from glmmbin.integration.sampling.transport import (
    BATCH_CELLS,
    Derivatives,
    Sample,
    replicate_deviations,
)

STEP = 2e-3


class _Complete(NamedTuple):
    values: Array  # (components, draws): the complete-data log-likelihood
    scores: Array  # (beta and phi, components, draws)
    hessian: Array  # its mean, in beta and phi


class Differenced:
    def __init__(self, gaussian: Gaussian, derivatives: SiteDerivatives) -> None:
        self.gaussian, self._derivatives = gaussian, derivatives

    def _complete(self, move: Array, standard: Array, weights: Array, order: int) -> _Complete:
        """At the parameters plus `move`, with `order` derivatives in beta and phi."""
        gaussian, layout, family = self.gaussian, self.gaussian.layout, self.gaussian.design.family
        if move.any():
            gaussian = Gaussian(layout, gaussian.params + move, gaussian.sites)
        located, size = Located(gaussian, self._derivatives), gaussian.design.phi.stop
        deviation = gaussian.factor.backward(standard)
        found = _Complete(
            np.full(weights.shape, gaussian.log_volume / layout.n_components),
            np.zeros((size, *weights.shape)),
            np.zeros((size, size)),
        )
        for draws in slices(weights.shape[1], max(BATCH_CELLS // gaussian.design.n_rows, 4)):
            image, weight = gaussian.b @ deviation[:, draws], gaussian.weight[:, None]
            value, *more = gaussian.residual(image, order)
            found.values[:, draws] += layout.sum_rows @ value
            if order >= 1:
                slope = more[0] + gaussian.slope[:, None] - weight * image
                own = family.auxiliary_derivatives(gaussian.obs, gaussian.eta[:, None] + image)
                u = gaussian.mean[:, None] + deviation[:, draws]
                found.scores[:, :, draws] = located.scores(u, slope, own.first)
            if order >= 2:
                found.hessian[:] += located.hessian(more[1] - weight, own, weights[:, draws])
        return found

    def louis(self, sample: Sample) -> Derivatives:
        design, weights = self.gaussian.design, sample.weights
        standard, steps = self.gaussian.standardise(sample.deviation), np.eye(design.n_params)
        spread, located = range(design.n_params)[design.spread], slice(0, design.phi.stop)
        pairs = list(combinations(spread, 2))
        jobs = [(0 * steps[0], 2)] + [(s * steps[j], 1) for j in spread for s in (1, -1)]
        jobs += [(s * (steps[j] + steps[k]), 0) for j, k in pairs for s in (1, -1)]
        centre, *moved = map_blocks(
            lambda job: self._complete(STEP * job[0], standard, weights, job[1]),
            jobs,
            threaded=design.n_rows * weights.shape[1] > 100_000,
        )
        sides = list(zip(moved[::2], moved[1::2], strict=True))
        bends = [
            np.vdot(up.values + down.values - 2 * centre.values, weights) / STEP**2
            for up, down in sides
        ]
        scores, hessian = np.empty((design.n_params, *weights.shape)), np.zeros(steps.shape)
        scores[located], hessian[located, located] = centre.scores, centre.hessian
        for j, (up, down), bend in zip(spread, sides, bends, strict=False):
            scores[j], hessian[j, j] = (up.values - down.values) / (2 * STEP), bend
            hessian[j, located] = np.tensordot(up.scores - down.scores, weights) / (2 * STEP)
        for (j, k), bend in zip(pairs, bends[len(spread) :], strict=True):
            hessian[k, j] = (bend - hessian[j, j] - hessian[k, k]) / 2
        mean = louis.expected_score(scores, weights)
        variance = louis.score_variance(scores, mean, weights)
        information = louis.information(louis.hessian_from_lower(hessian), variance)
        deviations = replicate_deviations(scores, mean, weights, sample.replicates)
        return Derivatives(mean.sum(axis=1), information, deviations, deviations)
