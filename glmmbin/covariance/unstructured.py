"""`(1 + x|g)` or `us(1 + x|g)`: any covariance matrix, through its Cholesky factor."""

import numpy as np
from scipy.linalg import solve_triangular

from glmmbin._arrays import Array, triangle
from glmmbin.covariance.base import LinearStructure


class Unstructured(LinearStructure):
    name = "us"
    rotates = True

    def basis(self, z: Array) -> Array:
        # Orthogonal columns make the fit the same whatever the origin and unit of a covariate.
        r = triangle(z) / np.sqrt(len(z))
        return solve_triangular(r * np.sign(np.diag(r))[:, None], np.eye(self.size))

    def from_covariance(self, covariance: Array) -> Array:
        # By way of QR, because a Cholesky factorisation refuses a singular matrix.
        values, vectors = np.linalg.eigh(covariance)
        r = triangle((vectors * np.sqrt(np.maximum(values, 0))).T)
        return (r.T * np.where(np.diag(r) < 0, -1, 1))[self.entries]
