"""`(1 + x||g)` or `diag(1 + x|g)`: independent effects, each with its own standard deviation."""

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin.covariance.base import LinearStructure


class Diagonal(LinearStructure):
    name = "diag"

    @property
    def entries(self) -> tuple[Index, Index]:
        return np.arange(self.size), np.arange(self.size)

    def basis(self, z: Array) -> Array:
        # Centring would change the model, so columns are only scaled.
        return np.diag(np.sqrt(np.count_nonzero(z, axis=0) / (z * z).sum(axis=0)))

    def from_covariance(self, covariance: Array) -> Array:
        return np.sqrt(np.maximum(np.diag(covariance), 0))
