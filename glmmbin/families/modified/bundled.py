"""A family with random effects in several of its predictors, as integrators see it.

An observation is a bundle of rows with one `obs`; see `bundles`. The first row's eta is the
family's own, and each other row's is added to one extra predictor. What belongs to the observation
as a whole, such as its log-density, is given in the first row.
"""

from dataclasses import dataclass

import numpy as np

from glmmbin._arrays import Array
from glmmbin.families.base import ExtraDerivatives
from glmmbin.families.modified.base import Modified


@dataclass(frozen=True)
class Bundled(Modified):
    moved: tuple[int, ...]  # the extra predictor of each later row, counted from the end
    eta_scale: float  # their etas are in this unit, so that all rows are on one scale
    n_folded: int  # last extra predictors that `obs` lacks, since those rows hold all of them

    def __post_init__(self) -> None:
        super().__post_init__()
        # An outlying level may have either a large effect or a large dispersion.
        spreads = not self.n_folded and any(self.predictors[k].display.low == 0 for k in self.moved)
        self._declare(
            width=1 + len(self.moved), may_have_two_modes=self.may_have_two_modes or spreads
        )

    def _unstacked(self, obs: Array, eta: Array) -> tuple[Array, Array]:
        """Each observation's `obs`, with values for every node, and its eta."""
        own = obs[:: self.width]
        whole = np.zeros((own.shape[1] + self.n_folded, len(own), eta.shape[1]), eta.dtype)
        whole[: own.shape[1]] = own.T[:, :, None]
        for row, predictor in enumerate(self.moved, 1):
            whole[predictor] += eta[row :: self.width] / self.eta_scale
        return whole.transpose(1, 0, 2), np.ascontiguousarray(eta[:: self.width])

    def _stacked(self, first: Array, later: Array | float = 0.0) -> Array:
        """(..., rows, nodes) values, from those of first rows and, along an axis, the later."""
        found = np.empty((self.width, *first.shape), first.dtype)
        found[0], found[1:] = first, later
        return np.moveaxis(found, 0, -2).reshape(
            *first.shape[:-2], self.width * first.shape[-2], first.shape[-1]
        )

    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        at, moved, unit = self._unstacked(obs, eta), list(self.moved), self.eta_scale
        own = self.base.log_density(*at, order)
        terms = [self._stacked(own[0])]
        if order >= 1:
            first, cross, second = self.base.extra_derivatives(*at)
            terms.append(self._stacked(own[1], first[moved] / unit))
        if order >= 2:
            mixed = cross[moved] / unit
            later = np.concatenate([mixed[:, None], second[moved][:, moved] / unit**2], axis=1)
            terms.append(self._stacked(np.concatenate([own[2][None], mixed]), later))
        return terms

    def extra_derivatives(self, obs: Array, eta: Array) -> ExtraDerivatives:
        if self.n_folded:
            return ExtraDerivatives.none(eta)
        first, cross, second = self.base.extra_derivatives(*self._unstacked(obs, eta))
        cross = self._stacked(cross, second[list(self.moved)] / self.eta_scale)
        return ExtraDerivatives(self._stacked(first), cross, self._stacked(second))
