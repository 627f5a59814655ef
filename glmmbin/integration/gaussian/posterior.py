"""The Gaussian posterior that follows when each row's density is replaced by a Gaussian site."""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import CACHE_SIZE, Array, slices
from glmmbin.integration import louis
from glmmbin.integration.gaussian.factor import Factor, Moments
from glmmbin.integration.gaussian.layout import Layout
from glmmbin.integration.gaussian.prior import Prior
from glmmbin.links import LOG_ROOT_2PI


class Sites(NamedTuple):
    """Row i contributes exp(shift_i eta - precision_i eta^2 / 2)."""

    precision: Array
    shift: Array


class SiteDerivatives(NamedTuple):
    """The sites' counterpart of a family's derivatives in its auxiliary predictors."""

    first: Array  # (m, n)
    cross: Array  # (m, n)
    second: Array  # (m, m, n)

    @staticmethod
    def none(n_rows: int) -> "SiteDerivatives":
        """For a family with no parameters of its own."""
        return SiteDerivatives(
            np.empty((0, n_rows)), np.empty((0, n_rows)), np.empty((0, 0, n_rows))
        )


class Gaussian:
    """Writing B = Z Lambda: u ~ N(mean, inv(P)) with P = B' W B + I, W the sites' precisions."""

    def __init__(self, layout: Layout, params: Array, sites: Sites) -> None:
        design = layout.design
        self.layout, self.design, self.params = layout, design, params
        self.obs, self.fixed = design.observations(params), design.fixed_part(params)
        self.loadings = design.loadings(params)
        self.prior = Prior(layout, params)
        try:
            self.factor = Factor(self.prior, self.loadings, sites.precision)
        except np.linalg.LinAlgError:
            # Only a density that is not log-concave has negative precisions to drop.
            sites = Sites(np.maximum(sites.precision, 0), sites.shift)
            self.factor = Factor(self.prior, self.loadings, sites.precision)
        self.sites, self.weight = sites, sites.precision
        self.bt = layout.transposed(self.loadings)
        self.b = self.bt.T
        self.mean = self.factor.solve(self.bt @ (sites.shift - self.weight * self.fixed))
        self.eta = self.fixed + self.b @ self.mean
        self.slope = sites.shift - self.weight * self.eta  # of the log sites, at the mean
        # The log integral of the prior times the sites, each scaled to be 1 at the mean.
        self.log_volume = float(
            -0.5 * (self.mean @ self.prior.precision(self.mean) + self.factor.log_det)
            + LOG_ROOT_2PI * np.count_nonzero(layout.prior == 0)
        )
        self._moments: Moments | None = None
        self._in_rho: tuple[Array, Array] | None = None

    @property
    def moments(self) -> Moments:
        if self._moments is None:
            self._moments = self.factor.moments()
        return self._moments

    @property
    def variance(self) -> Array:
        """Of each row's eta."""
        return np.maximum(np.einsum("na,na->n", self.loadings, self.moments.leverage), 0)

    def standardise(self, deviation: Array) -> Array:
        """The inverse of `factor.backward`, for (size, draws) values."""
        pull = self.bt @ (self.weight[:, None] * (self.b @ deviation))
        return self.factor.forward(pull + self.prior.precision(deviation))

    def residual(self, deviation: Array, order: int, rows: slice = slice(None)) -> list[Array]:
        """log(density / site) at eta = mean + the (rows, draws) `deviation`, with derivatives."""
        obs, eta, slope, weight = (a[rows] for a in (self.obs, self.eta, self.slope, self.weight))
        terms: list[Array] = [np.empty(deviation.shape) for _ in range(order + 1)]
        for part in slices(len(deviation), CACHE_SIZE // deviation.shape[1]):
            delta, t, w = deviation[part], slope[part, None], weight[part, None]
            if delta.shape[1] < 32:  # inner loops then run along the rows
                delta = np.asfortranarray(delta)
            density = self.design.family.log_density(obs[part], eta[part, None] + delta, order)
            site_slope = t - w * delta
            terms[0][part] = density[0] - 0.5 * delta * (t + site_slope)
            if order >= 1:
                terms[1][part] = density[1] - site_slope
            if order >= 2:
                terms[2][part] = density[2] + w
        return terms

    def trace_terms(self) -> Array:
        """(n, len(theta)): each row's share of d log det P / d theta / 2."""
        rows, cols = self.design.entries
        return self.weight[:, None] * self.design.z[:, rows] * self.moments.leverage[:, cols]

    def directions(self) -> Array:
        """(n, len(theta)): d eta / d theta, with u held at its mean."""
        rows, cols = self.design.entries
        return self.design.z[:, rows] * self.mean[self.layout.index[:, cols]]

    def _ranges(self) -> tuple[Array, Array]:
        """The score in rho, and the (size, len(rho)) columns (dR / d rho) B' slope."""
        if self._in_rho is None:
            design, totals = self.design, self.bt @ self.slope
            columns = np.zeros((self.layout.size, len(design.ranged)))
            traces = np.zeros(len(design.ranged))
            for j, (k, field, _, rho) in enumerate(design.ranged):
                change = field.derivative(self.params[[rho]])
                for span in self.layout.spans[design.term_axes[k]]:
                    columns[span, j] = change @ totals[span]
                    traces[j] += np.vdot(change, self.factor.marginal_precision(span, self.moments))
            self._in_rho = (totals @ columns - traces) / 2, columns
        return self._in_rho

    def score(self, derivatives: SiteDerivatives) -> Array:
        """The gradient of the log integral, with the sites held fixed."""
        return np.concatenate(
            [
                self.slope @ self.design.x,
                np.einsum("mn,mnk->k", derivatives.first, self.design.auxiliary),
                self.slope @ self.directions() - self.trace_terms().sum(axis=0),
                self._ranges()[0],
            ]
        )

    def _forces(self, derivatives: SiteDerivatives) -> Array:
        """(n, len(beta) + len(phi)): how each parameter changes the slope of each log site."""
        on_phi = np.einsum("mn,mnk->nk", derivatives.cross, self.design.auxiliary)
        return np.hstack([-self.weight[:, None] * self.design.x, on_phi])

    def _slope_totals(self) -> Array:
        """(size, len(theta)): (dB / d theta)' slope."""
        spans, totals = self.layout.spans, self.layout.z_transpose @ self.slope
        columns = np.zeros((self.layout.size, len(self.design.entries[0])))
        for j, (row, col) in enumerate(zip(*self.design.entries, strict=True)):
            columns[spans[col], j] = totals[spans[row]]
        return columns

    def follow(self, derivatives: SiteDerivatives) -> Array:
        """How the mean of u moves with beta and phi, with the sites held fixed."""
        return self.factor.solve(self.bt @ self._forces(derivatives))

    def mean_derivatives(self, derivatives: SiteDerivatives) -> Array:
        """(size, parameters): the same for every parameter."""
        in_rho, weight = self._ranges()[1], self.weight[:, None]
        pull = self._slope_totals() - self.bt @ (weight * self.directions())
        in_rho = in_rho - self.factor.solve(self.bt @ (weight * (self.b @ in_rho)))
        return np.hstack([self.follow(derivatives), self.factor.solve(pull), in_rho])

    def beta_pull(self, derivatives: SiteDerivatives, movement: Array) -> Array:
        """The derivatives of the score in beta, from those of the mean."""
        change = -self.weight[:, None] * (self.b @ movement)
        change[:, : self.design.phi.stop] += self._forces(derivatives)
        change[:, self.design.theta] -= self.weight[:, None] * self.directions()
        return self.design.x.T @ change

    def located_information(self, derivatives: SiteDerivatives) -> tuple[Array, Array]:
        """The sites' information on beta and phi when u is known, and what is lost when it is not.

        For beta these are X'WX and X'WX - X' inv(V) X: Henderson's equations with u absorbed.
        """
        design, forces = self.design, self._forces(derivatives)
        known = np.zeros((design.phi.stop, design.phi.stop))
        known[:, design.beta] = -forces.T @ design.x
        known[design.phi, design.phi] = -louis.auxiliary_block(design.auxiliary, derivatives.second)
        absorbed = self.factor.forward(self.bt @ forces)
        return louis.hessian_from_lower(known), absorbed.T @ absorbed

    def metric(self, derivatives: SiteDerivatives) -> Array:
        """A cheap stand-in for the information, good enough to scale quasi-Newton steps.

        It is that of the linear mixed model which the sites define, and in theta the average
        information of Gilmour, Thompson and Cullis (1995).
        """
        known, lost = self.located_information(derivatives)
        working = self.directions() + self.b @ self.prior.covariance(self._slope_totals())
        working = np.hstack([working, self.b @ self._ranges()[1]])
        weighted = self.weight[:, None] * working
        absorbed = self.factor.forward(self.bt @ weighted)
        metric = np.zeros((self.design.n_params, self.design.n_params))
        metric[: len(known), : len(known)] = known - lost
        metric[len(known) :, len(known) :] = (working.T @ weighted - absorbed.T @ absorbed) / 2
        return metric

    def effects(self) -> list[louis.Effects]:
        layout, moments = self.layout, self.moments
        places = layout.by_term(np.arange(layout.size, dtype=float))
        found = []
        for axes, floats in zip(self.design.term_axes, places, strict=True):
            place = floats.astype(int)
            if axes.start in layout.first:
                covariance = moments.first[:, place[0, :, None], place[0]]
            else:
                within = place - layout.n_first
                covariance = moments.rest[within[:, :, None], within[:, None]]
            found.append(louis.Effects(self.mean[place], covariance))
        return found
