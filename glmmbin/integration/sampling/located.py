"""The complete-data derivatives in beta and phi, for draws that follow the Gaussian's mean."""

import numpy as np

from glmmbin._arrays import Array, Sparse
from glmmbin.families.base import AuxiliaryDerivatives
from glmmbin.integration import louis
from glmmbin.integration.gaussian.posterior import Gaussian, SiteDerivatives


class Located:
    """Per unit of each parameter, u moves by `shift` and eta by `drift`."""

    def __init__(self, gaussian: Gaussian, derivatives: SiteDerivatives) -> None:
        self.layout, self.design = gaussian.layout, gaussian.design
        self.shift = gaussian.follow(derivatives)
        self.drift = gaussian.b @ self.shift
        self.drift[:, self.design.beta] += self.design.x
        self._resistance = gaussian.prior.precision(self.shift)

    def _sums(self, features: Array, values: Array, summer: Sparse) -> Array:
        if self.layout.n_components == 1:
            return (features.T @ values)[:, None]
        found = [summer @ (column[:, None] * values) for column in features.T]
        return np.reshape(found, (-1, self.layout.n_components, values.shape[1]))

    def by_component(self, features: Array, values: Array) -> Array:
        """(features, components, draws): the sums over rows of each feature times the values."""
        return self._sums(features, values, self.layout.sum_rows)

    def scores(self, u: Array, slope: Array, first: Array) -> Array:
        """(parameters, components, draws). `first` is the family's auxiliary derivatives."""
        layout, design = self.layout, self.design
        scores = self.by_component(self.drift, slope)
        scores -= self._sums(self._resistance, u, layout.sum_effects)
        for matrix, values in zip(design.auxiliary, first, strict=True):
            scores[design.phi] += self.by_component(matrix, values)
        return scores

    def hessian(self, curvature: Array, auxiliary: AuxiliaryDerivatives, weights: Array) -> Array:
        """Summed over draws with (components, draws) weights."""
        layout, design = self.layout, self.design
        on_rows, mass = weights[layout.row_component], weights.sum(axis=1)[layout.component]
        hessian = (self.drift.T * np.einsum("nd,nd->n", curvature, on_rows)) @ self.drift
        hessian -= (self._resistance.T * mass) @ self.shift
        if len(design.auxiliary):
            cross = np.einsum("mnd,nd->mn", auxiliary.cross, on_rows)
            block = np.einsum("mnk,mn->kn", design.auxiliary, cross) @ self.drift
            hessian[design.phi] += block
            hessian[:, design.phi] += block.T
            second = np.einsum("abnd,nd->abn", auxiliary.second, on_rows)
            hessian[design.phi, design.phi] += louis.auxiliary_block(design.auxiliary, second)
        return hessian
