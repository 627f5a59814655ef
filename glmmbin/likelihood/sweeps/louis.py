"""Louis's formula over the sweeps' draws, with controls that need no complete factor.

Stein's identity has mean zero only with the exact divergence of its field. So here the field is
made of what the incomplete factor knows exactly: its own inverse, and a motion of eta in which each
level moves as it would if the others were known.
"""

import numpy as np

from glmmbin._arrays import Array, Sparse, scatter, summing
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation, SiteDerivatives
from glmmbin.likelihood.sampling.control_variates import Controls
from glmmbin.likelihood.sampling.louis_reparameterised import (
    Departure,
    Motion,
    ReparameterisedLouis,
)
from glmmbin.likelihood.sweeps.chains import incomplete


class IncompleteLouis(ReparameterisedLouis):
    """Its derivatives are the exact likelihood's, less those of `determinant`."""

    def __init__(self, gaussian: GaussianApproximation, derivatives: SiteDerivatives) -> None:
        super().__init__(gaussian, derivatives)
        layout, design, leverage = gaussian.layout, gaussian.design, gaussian.moments.leverage
        conditional = incomplete(gaussian).conditional
        self._local: list[Sparse] = []  # for each theta, from u's deviation to eta's motion
        for j, (row, col) in enumerate(zip(*design.entries, strict=True)):
            k, grouping = next(own for own in enumerate(layout.groupings) if row in own[1].columns)
            loadings, codes = gaussian.loadings[:, grouping.columns], grouping.codes
            pulls = summing(codes, grouping.n_levels) @ (
                loadings * gaussian.weigh(design.z[:, row, None])
            )
            moves = np.linalg.solve(conditional[k], pulls[:, :, None])[:, :, 0]
            own = design.z[:, row] - np.einsum("na,na->n", loadings, moves[codes])
            self._local.append(scatter(own[:, None], layout.index[:, col, None], layout.size).T)
            self._widening[j] = own * leverage[:, col]

    def _control_terms(self, controls: Controls, draws: Departure, motion: Motion) -> Array:
        gaussian, factor = self.gaussian, self.gaussian.factor
        gradient = gaussian.z_lambda_t @ (draws.slope - gaussian.weigh(draws.image))
        gradient -= gaussian.prior.precision(draws.deviation)
        pulled = gaussian.z_lambda @ factor.backward(factor.forward(gradient))
        moved = np.reshape([local @ draws.deviation for local in self._local], motion.eta.shape)
        return self._controlled(*controls.terms(draws.image, pulled), moved + self._at_mean.eta)
