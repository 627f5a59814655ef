"""The complete-data derivatives in beta and phi, for draws that follow the Gaussian's mean."""

import numpy as np

from glmmbin._arrays import Array, Index, Sparse, scatter
from glmmbin.families import bundles
from glmmbin.families.base import ExtraDerivatives
from glmmbin.likelihood import louis
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation, SiteDerivatives


class _FeatureSums:
    """The (features, components, draws) sums of each of some features, times any values."""

    def __init__(self, features: Array, components: Index) -> None:
        self._shape = size, count = features.shape[1], int(components.max()) + 1
        self._matrix: Sparse = features.T
        if count > 1:
            places = components[:, None] + count * np.arange(size)
            self._matrix = scatter(features, places, size * count)

    def __call__(self, values: Array) -> Array:
        return np.reshape(self._matrix @ values, (*self._shape, values.shape[1]))


class CoefficientDerivatives:
    """The derivatives where, per unit of each parameter, u moves by `shift` and eta by `drift`."""

    def __init__(
        self, gaussian: GaussianApproximation, derivatives: SiteDerivatives, shift: Array
    ) -> None:
        self.layout, self.design, self.shift = gaussian.layout, gaussian.design, shift
        self.drift = gaussian.z_lambda @ self.shift
        self.drift[:, self.design.beta] += self.design.x
        self._resistance, self._sites = gaussian.prior.precision(self.shift), derivatives
        self._along_drift = self.summing(self.drift)
        self._along_extra = [self.summing(matrix) for matrix in self.design.extra]
        self._along_resistance = _FeatureSums(self._resistance, self.layout.component)

    def summing(self, features: Array) -> _FeatureSums:
        """The sums over each component's rows, for these (rows, features)."""
        return _FeatureSums(features, self.layout.row_component)

    def scores(self, u: Array, slope: Array, first: Array) -> Array:
        """The (parameters, components, draws) scores. `first` is of `extra_derivatives`."""
        scores = self._along_drift(slope) - self._along_resistance(u)
        for sums, values in zip(self._along_extra, first, strict=True):
            scores[self.design.phi] += sums(values)
        return scores

    def departures(self, slope: Array, image: Array, first: Array) -> Array:
        """Those scores less the Gaussian's, from a `slope` less the sites' at that `image`."""
        scores, sites = self._along_drift(slope), self._sites
        for sums, own, *site in zip(self._along_extra, first, *sites[:2], strict=True):
            gaps = own - site[0][:, None] - site[1][:, None] * image
            scores[self.design.phi] += sums(gaps)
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
