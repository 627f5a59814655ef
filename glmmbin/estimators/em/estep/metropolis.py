"""Metropolis within Gibbs, for any family: one column at a time, all levels and chains at once.

The levels of a field depend on one another, so there all of u moves along a Hamiltonian path.
So it does where the data pin the levels down, since then no column can move without the others.
"""

import numpy as np

from glmmbin._arrays import Array, summing
from glmmbin.estimators.em.estep.expectation import (
    Expectation,
    moments,
    outer_products,
    resized,
    theta_score,
)
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation, Sites
from glmmbin.likelihood.gaussian.ep import ExpectationPropagation
from glmmbin.likelihood.gaussian.layout import Layout
from glmmbin.likelihood.sampling.hamiltonian import Chains, Potential

WARM_UP = 10  # sweeps after a fresh start, which is already near the posterior
SHORT_STEP, LONG_STEP = 0.05, 0.3  # of any parameter
PINNED = 1e4  # a level's precision over its prior's, from which its chain cannot keep up alone
SHARED = 200  # the same for several groupings, which take about so many sweeps to trade an effect


class Metropolis:
    """A sampler of u; with `centred`, of u less its regression on beta and phi.

    That choice (Meng and van Dyk 1997) removes the slow trade between an intercept and the mean of
    the effects: the chains follow each change of beta, and its step is generalised least squares.
    EP's site precisions scale the proposals and the steps; they have no say in where these end.
    """

    def __init__(self, layout: Layout, rng: np.random.Generator, centred: bool) -> None:
        self.layout, self.rng, self.centred = layout, rng, centred
        self._sums = [summing(term.codes, term.n_levels) for term in layout.design.column_terms]
        self._scales = ExpectationPropagation(layout, precise=False)
        self._params = np.full(layout.design.n_params, np.inf)
        self.u: Array = np.empty((layout.size, 0))
        self._steps = 3
        self._pinned: GaussianApproximation | None = (
            None  # the last model, if its levels were pinned down
        )

    def sweep(self, model: GaussianApproximation, tune: bool) -> None:
        if not model.design.has_fields and not self._pinned:
            return self._by_column(model)
        chains = Chains(Potential(model), model.standardise(self.u - model.mean[:, None]), self.rng)
        chains.steps = self._steps
        chains.advance(1.0, tune)
        self._steps = chains.steps
        self.u = model.mean[:, None] + model.factor.backward(chains.state.position)
        return None

    def _by_column(self, model: GaussianApproximation) -> None:
        """Update each column of u, by a partial Newton step that is exact for a normal target."""
        family, layout = model.design.family, self.layout
        eta = model.fixed[:, None] + model.z_lambda @ self.u
        value, slope = family.log_density(model.obs, eta, 1)
        for column, (span, sums) in enumerate(zip(layout.spans, self._sums, strict=True)):
            codes = model.design.column_terms[column].codes
            loading = model.loadings[:, column, None]
            u, prior = self.u[span], layout.prior[span, None]
            precision = prior + sums @ (model.weight[:, None] * loading**2)
            # Short steps now and then free a chain from a tail, where Newton's overshoots.
            share = self.rng.choice([1.0, 1.0, 0.7, 0.2], size=u.shape[1])
            variance, noise = share * (2 - share) / precision, self.rng.standard_normal(u.shape)
            step = (
                share * (sums @ (loading * slope) - prior * u) / precision
                + np.sqrt(variance) * noise
            )
            moved = eta + loading * step[codes]
            new_value, new_slope = family.log_density(model.obs, moved, 1)
            back = step + share * (sums @ (loading * new_slope) - prior * (u + step)) / precision
            gain = sums @ (new_value - value) - prior * step * (u + step / 2)
            accept = np.log(self.rng.random(u.shape)) < gain + (noise**2 - back**2 / variance) / 2
            self.u[span] = np.where(accept, u + step, u)
            if column + 1 < len(self._sums):
                taken = accept[codes]
                eta, value, slope = map(
                    np.where, 3 * [taken], (moved, new_value, new_slope), (eta, value, slope)
                )

    def _control(self, model: GaussianApproximation, slope: Array, curvature: Array) -> Array:
        """Stein's terms of mean zero, which cancel most noise in a small variance's score."""
        layout, z = self.layout, model.design.z
        totals = layout.z_transpose @ slope
        gradient = model.z_lambda_t @ slope - layout.prior[:, None] * self.u
        mean_curvature, found = curvature.mean(axis=1), []
        for row, col in zip(*model.design.entries, strict=True):
            sums, loading = self._sums[col], model.loadings[:, col]
            if model.design.column_terms[col].field:  # its gradient would only add noise
                found.append(0.0)
                continue
            drift = (totals[layout.spans[row]] * gradient[layout.spans[col]]).mean(axis=1)
            divergence = sums @ (mean_curvature * z[:, row] * loading)
            found.append((drift + divergence) @ (1 / (1 + sums @ (model.weight * loading**2))))
        return np.array(found)

    def _rescale(self, params: Array) -> None:
        """Update the proposals' scales, from the parameters alone: the chains' would bias them."""
        known = self._scales.gaussian
        moved = np.inf if known is None else np.abs(params - known.params).max()
        if moved > SHORT_STEP or self._pinned:
            self._scales.evaluate(params, 1.0)

    def _restart(self, model: GaussianApproximation, draws: int) -> None:
        noise = self.rng.standard_normal((self.layout.size, draws))
        self.u = model.mean[:, None] + model.factor.backward(noise)

    def _carry(self, shift: Array, draws: int) -> None:
        self.u = resized(self.u, draws) + shift[:, None]

    def expect(self, params: Array, draws: int) -> Expectation:
        self._rescale(params)
        assert self._scales.gaussian is not None
        precision, shift = self._scales.gaussian.sites
        model = GaussianApproximation(self.layout, params, Sites(np.maximum(precision, 0), shift))
        dmode_dcoef = model.dmode_dcoef(self._scales.derivatives) * (1 if self.centred else 0)
        change, self._params = params - self._params, params
        last, self._pinned = self._pinned, None
        is_shared = len(self.layout.groupings) > 1 and model.factor.random_stiffness > SHARED
        if self.centred and (is_shared or model.factor.stiffness > PINNED):
            self._pinned = model
        if np.abs(change[: model.design.theta.stop]).max() < LONG_STEP:
            if last and self._pinned:  # each chain keeps its place in the posterior
                standard = last.standardise(resized(self.u, draws) - last.mean[:, None])
                self.u = model.mean[:, None] + model.factor.backward(standard)
                self._carry(np.zeros(self.layout.size), draws)
            else:
                self._carry(dmode_dcoef @ change[model.design.coefficients], draws)
            self.sweep(model, tune=False)
        else:  # the chains are far behind, and start afresh
            self._restart(model, draws)
            self._steps = 3
            for _ in range(WARM_UP):
                self.sweep(model, tune=True)
        return self._expectation(model, dmode_dcoef)

    def _expectation(self, model: GaussianApproximation, dmode_dcoef: Array) -> Expectation:
        layout, design, draws = self.layout, self.layout.design, self.u.shape[1]
        eta = model.fixed[:, None] + model.z_lambda @ self.u
        _, slope, curvature = design.family.log_density(model.obs, eta, 2)
        own = design.family.extra_derivatives(model.obs, eta).first.mean(axis=2)
        mean_slope, on_phi = slope.mean(axis=1), np.einsum("mn,mnk->k", own, design.extra)
        score = np.concatenate(
            [mean_slope @ design.x, on_phi, theta_score(layout, slope / draws, self.u)]
        )
        if self.centred:
            gradient = model.z_lambda_t @ mean_slope - model.prior.precision(self.u.mean(axis=1))
            score[design.coefficients] += gradient @ dmode_dcoef
            score[design.theta] += self._control(model, slope, curvature)
        weights = np.full((layout.n_components, draws), 1 / draws)
        return Expectation.of(
            design,
            score,
            model.coefficient_information(self._scales.derivatives),
            model.weight,
            moments(layout, self.u, weights),
            outer_products(layout, self.u, weights),
        )
