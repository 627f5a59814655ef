"""The complete-data derivatives in beta and phi, for draws that follow the Gaussian's mean."""

import numpy as np

from glmmbin._arrays import Array, Index, scatter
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
        self._resistance, self._sites = gaussian.prior.precision(self.shift), derivatives

    def _sums(self, features: Array, values: Array, components: Index) -> Array:
        if self.layout.n_components == 1:
            return (features.T @ values)[:, None]
        count, size = self.layout.n_components, features.shape[1]
        sums = scatter(features, components[:, None] + count * np.arange(size), size * count)
        return np.reshape(sums @ values, (size, count, values.shape[1]))

    def by_component(self, features: Array, values: Array) -> Array:
        """The (features, components, draws) sums over rows of each feature times the values."""
        return self._sums(features, values, self.layout.row_component)

    def scores(self, u: Array, slope: Array, first: Array) -> Array:
        """The (parameters, components, draws) scores. `first` is of `extra_derivatives`."""
        layout, design = self.layout, self.design
        scores = self.by_component(self.drift, slope)
        scores -= self._sums(self._resistance, u, layout.component)
        for matrix, values in zip(design.extra, first, strict=True):
            scores[design.phi] += self.by_component(matrix, values)
        return scores

    def departures(self, slope: Array, image: Array, first: Array) -> Array:
        """Those scores less the Gaussian's, from a `slope` less the sites' at that `image`."""
        scores, sites = self.by_component(self.drift, slope), self._sites
        for matrix, own, *site in zip(self.design.extra, first, *sites[:2], strict=True):
            gaps = own - site[0][:, None] - site[1][:, None] * image
            scores[self.design.phi] += self.by_component(matrix, gaps)
        return scores

    def hessian(self, curvature: Array, extra: ExtraDerivatives, weights: Array) -> Array:
        """The Hessian, summed over draws with (components, draws) weights."""
        on_rows, mass = weights[self.layout.row_component], weights.sum(axis=1)
        sums = (np.einsum("...nd,nd->...n", a, on_rows) for a in (curvature, *extra[1:]))
        prior = (self._resistance.T * mass[self.layout.component]) @ self.shift
        return self.of_rows(*sums) - prior

    def of_rows(self, curvature: Array, cross: Array, second: Array) -> Array:
        """The rows' part of the Hessian, from the sums over draws of their second derivatives."""
        design, hessian = self.design, bundles.weigh(curvature, self.drift).T @ self.drift
        if len(design.extra):
            block = np.einsum("mnk,mn->kn", design.extra, cross) @ self.drift
            hessian[design.phi] += block
            hessian[:, design.phi] += block.T
            hessian[design.phi, design.phi] += louis.phi_hessian(design.extra, second)
        return hessian
