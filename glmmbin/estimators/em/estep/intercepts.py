"""The E-step under REML where phi holds the intercepts, which are then missing data too."""

from copy import copy

import numpy as np

from glmmbin._arrays import Array
from glmmbin.estimators.em.estep.expectation import Expectation, resized
from glmmbin.estimators.em.estep.metropolis import Metropolis
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation

WIDENING = 1.2  # of the proposal, for the posterior's tails


class RestrictedMetropolis(Metropolis):
    """A sampler whose chains each have intercepts. Those among the parameters track their mean."""

    intercepts: Array  # (intercepts, chains)

    def _restart(self, model: GaussianApproximation, draws: int) -> None:
        super()._restart(model, draws)
        self.intercepts = np.tile(model.params[: model.design.n_intercepts, None], draws)

    def _carry(self, shift: Array, draws: int) -> None:
        self.u, self.intercepts = resized(self.u, draws), resized(self.intercepts, draws)

    @staticmethod
    def _given(model: GaussianApproximation, intercepts: Array) -> GaussianApproximation:
        """The model with (rows, columns, chains) observations."""
        size, design, given = len(intercepts), model.design, copy(model)
        moved = design.extra[:, :, :size] @ (intercepts - model.params[:size, None])
        given.obs = np.repeat(model.obs[:, :, None], intercepts.shape[1], axis=2)
        given.obs[:, design.y.shape[1] :] += moved.transpose(1, 0, 2)
        return given

    def _log_joint(self, model: GaussianApproximation, intercepts: Array, u: Array) -> Array:
        eta = model.fixed[:, None] + model.z_lambda @ u
        density = model.design.family.log_density(self._given(model, intercepts).obs, eta, 0)[0]
        return density.sum(axis=0) - (u * model.prior.precision(u)).sum(axis=0) / 2

    def sweep(self, model: GaussianApproximation, tune: bool) -> None:
        """Draw u given the intercepts; then those, with u moving as it regresses on them."""
        super().sweep(self._given(model, self.intercepts), tune)
        size, chains = self.intercepts.shape
        marginal = model.coefficient_information(self._scales.derivatives)[1]
        values, vectors = np.linalg.eigh(marginal[:size, :size])
        root = WIDENING * vectors / np.sqrt(np.abs(values))
        old = np.linalg.solve(root, self.intercepts - model.params[:size, None])
        share = self.rng.choice([1.0, 0.5, 0.1], size=chains)
        new = np.sqrt(1 - share) * old + np.sqrt(share) * self.rng.standard_normal(old.shape)
        step = root @ (new - old)
        proposal = (
            self.intercepts + step,
            self.u + model.dmode_dcoef(self._scales.derivatives)[:, :size] @ step,
        )
        gain = self._log_joint(model, *proposal) - self._log_joint(model, self.intercepts, self.u)
        accept = np.log(self.rng.random(chains)) < gain + (new**2 - old**2).sum(axis=0) / 2
        self.intercepts = np.where(accept, proposal[0], self.intercepts)
        self.u = np.where(accept, proposal[1], self.u)

    def _expectation(self, model: GaussianApproximation, dmode_dcoef: Array) -> Expectation:
        found = super()._expectation(self._given(model, self.intercepts), dmode_dcoef)
        size = len(self.intercepts)
        for matrix in (found.complete, found.marginal):
            matrix[:size], matrix[:, :size] = 0, 0
            matrix[:size, :size] = np.eye(size)
        found.score[:size] = self.intercepts.mean(axis=1) - model.params[:size]
        return found
