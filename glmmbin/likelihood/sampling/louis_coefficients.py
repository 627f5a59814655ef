"""The complete-data derivatives in beta and phi, for draws that follow the Gaussian's mean."""

import numpy as np

from glmmbin._arrays import Array, Sparse
from glmmbin.families import bundles
from glmmbin.families.base import ExtraDerivatives
from glmmbin.likelihood import louis
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation, SiteDerivatives


class CoefficientDerivatives:
    """The derivatives where, per unit of each parameter, u moves by `shift` and eta by `drift`."""

    def __init__(self, gaussian: GaussianApproximation, derivatives: SiteDerivatives) -> None:
        self.layout, self.design = gaussian.layout, gaussian.design
        self.shift = gaussian.dmode_dcoef(derivatives)
        self.drift = gaussian.z_lambda @ self.shift
        self.drift[:, self.design.beta] += self.design.x
        self._resistance = gaussian.prior.precision(self.shift)

    def _sums(self, features: Array, values: Array, summer: Sparse) -> Array:
        if self.layout.n_components == 1:
            return (features.T @ values)[:, None]
        found = [summer @ (column[:, None] * values) for column in features.T]
        return np.reshape(found, (-1, self.layout.n_components, values.shape[1]))

    def by_component(self, features: Array, values: Array) -> Array:
        """The (features, components, draws) sums over rows of each feature times the values."""
        return self._sums(features, values, self.layout.sum_rows)

    def scores(self, u: Array, slope: Array, first: Array) -> Array:
        """The (parameters, components, draws) scores. `first` is of `extra_derivatives`."""
        layout, design = self.layout, self.design
        scores = self.by_component(self.drift, slope)
        scores -= self._sums(self._resistance, u, layout.sum_effects)
        for matrix, values in zip(design.extra, first, strict=True):
            scores[design.phi] += self.by_component(matrix, values)
        return scores

    def hessian(self, curvature: Array, extra: ExtraDerivatives, weights: Array) -> Array:
        """The Hessian, summed over draws with (components, draws) weights."""
        layout, design = self.layout, self.design
        on_rows, mass = weights[layout.row_component], weights.sum(axis=1)[layout.component]
        hessian = (
            bundles.weigh(np.einsum("...nd,nd->...n", curvature, on_rows), self.drift).T
            @ self.drift
        )
        hessian -= (self._resistance.T * mass) @ self.shift
        if len(design.extra):
            cross = np.einsum("mnd,nd->mn", extra.cross, on_rows)
            block = np.einsum("mnk,mn->kn", design.extra, cross) @ self.drift
            hessian[design.phi] += block
            hessian[:, design.phi] += block.T
            second = np.einsum("abnd,nd->abn", extra.second, on_rows)
            hessian[design.phi, design.phi] += louis.phi_hessian(design.extra, second)
        return hessian
