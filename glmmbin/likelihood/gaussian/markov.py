"""The Cholesky factor of P when the first grouping is an autoregressive series.

Its block of P is then tridiagonal, so L1 is bidiagonal, and all work is linear in the length of the
series. The rest is as in `cholesky`, with a dense F.
"""

import numpy as np
from scipy.linalg import lapack

from glmmbin._arrays import Array, Sparse, scatter
from glmmbin.covariance.autoregressive import banded_product
from glmmbin.likelihood.gaussian.cholesky import (
    STIFF_FIELD,
    Moments,
    RangeDerivative,
    solved_variances,
)
from glmmbin.likelihood.gaussian.dense import inverse_root
from glmmbin.likelihood.gaussian.prior import Prior


class MarkovCholesky:
    """The factor L of P. It raises `LinAlgError` if negative weights make P indefinite."""

    def __init__(self, prior: Prior, loadings: Array, weight: Array) -> None:
        assert prior.series is not None
        self.layout = layout = prior.layout
        self._series = prior.series
        size, codes = layout.n_first, layout.first_codes
        self._own, self._rest = loadings[:, layout.first[0]], loadings[:, layout.rest]
        self._rest_index = layout.index[:, layout.rest] - size
        squares = (loadings**2 * weight[:, None]).ravel()
        self.stiffness = self.random_stiffness = float(
            np.bincount(layout.index.ravel(), squares).max()
        )
        self.is_stiff = self.stiffness > STIFF_FIELD
        bands = prior.series.precision()
        bands[0] += np.bincount(codes, weight * self._own**2)
        self._bands, failed = lapack.dpbtrf(bands, lower=True)
        if failed or not np.isfinite(self._bands[0]).all():
            raise np.linalg.LinAlgError("the series' block is not positive definite")
        self.log_det = 2 * np.log(self._bands[0] * prior.series.sd).sum()
        self._cross: Array = np.empty((size, 0))
        self._inverse2: Array = np.empty((0, 0))
        if n_rest := layout.size - size:
            weighted = scatter(self._rest * weight[:, None], self._rest_index, n_rest).T
            first = scatter(self._own[:, None], codes, size)
            self._cross = self._solve1((first @ weighted).toarray(), "N")
            schur = (scatter(self._rest, self._rest_index, n_rest) @ weighted).toarray()
            schur += np.diag(layout.prior[size:]) - self._cross.T @ self._cross
            self._inverse2 = inverse_root(schur)
            self.log_det -= 2 * np.log(np.diag(self._inverse2)).sum()

    def _solve1(self, values: Array, trans: str) -> Array:
        if not values.size:
            return values
        return lapack.dtbtrs(self._bands, values, uplo="L", trans=trans)[0]

    @property
    def single(self) -> "MarkovCholesky":
        return self

    def forward(self, values: Array) -> Array:
        """inv(L) @ values."""
        first = self._solve1(values[: self.layout.n_first], "N")
        rest = self._inverse2 @ (values[self.layout.n_first :] - self._cross.T @ first)
        return np.concatenate([first, rest])

    def backward(self, values: Array) -> Array:
        """inv(L') @ values."""
        rest = self._inverse2.T @ values[self.layout.n_first :]
        first = self._solve1(values[: self.layout.n_first] - self._cross @ rest, "T")
        return np.concatenate([first, rest])

    def solve(self, values: Array) -> Array:
        """inv(P) @ values."""
        return self.backward(self.forward(values))

    def variances(self, weights: Sparse) -> Array:
        return solved_variances(self.forward, weights)

    def _given_the_rest(self) -> tuple[Array, Array]:
        """Two bands of the series' covariance given the other effects; and its root from them.

        The bands follow from the last level to the first (Takahashi, Fagan and Chen 1973).
        """
        pivots, gains = self._bands[0], self._bands[1] / self._bands[0]
        recurrence = np.array([np.ones(len(gains)), -(gains**2)])
        variances = lapack.dtbtrs(recurrence, pivots**-2, uplo="L", trans="T")[0]
        root = -self._solve1(self._cross, "T") @ self._inverse2.T
        return np.array([variances, -gains * np.roll(variances, -1)]), root

    def _trace(self, bands: Array) -> float:
        """The trace of a tridiagonal matrix times the series' posterior covariance."""
        own, root = self._given_the_rest()
        own += [(root * root).sum(axis=1), (root * np.roll(root, -1, axis=0)).sum(axis=1)]
        return float((bands * own).sum(axis=1) @ [1, 2])

    def whitened_traces(self, spans: list[slice]) -> Array:
        """The trace of the series' posterior covariance, where its prior is I."""
        return np.array([[self._trace(self._series.precision())]])

    def in_range(
        self, asked: RangeDerivative, totals: Array, mean: Array, moments: Moments
    ) -> tuple[Array, float]:
        """As `BlockedCholesky.in_range`, by way of the series' tridiagonal inv(R)."""
        assert self.layout.series
        change, of_log_det = self.layout.series.precision_derivative(asked.rho)
        column, own = np.zeros(self.layout.size), slice(self.layout.n_first)
        column[own] = -self._series.covariance(banded_product(change, mean[own]))
        return column, self._trace(change) - of_log_det

    def moments(self) -> Moments:
        layout, codes = self.layout, self.layout.first_codes
        (variances, _), root = self._given_the_rest()
        of_eta = self._own[:, None] * root[codes]  # the part of eta's root that the rest carry
        for loadings, index in zip(self._rest.T, self._rest_index.T, strict=True):
            of_eta += loadings[:, None] * self._inverse2.T[index]
        leverage = np.empty(layout.index.shape)
        leverage[:, layout.first[0]] = self._own * variances[codes] + (of_eta * root[codes]).sum(1)
        leverage[:, layout.rest] = np.take_along_axis(of_eta @ self._inverse2, self._rest_index, 1)
        first = (variances + (root * root).sum(axis=1))[:, None, None]
        variance = self._own**2 * variances[codes] + (of_eta * of_eta).sum(axis=1)
        return Moments(leverage, first, self._inverse2.T @ self._inverse2, variance)
