"""Measuring an estimate against the exact likelihood, without moving it.

The papers' back ends find their estimates alone. This check tells them when to stop, and gives
their log-likelihood on the common scale, Louis's standard errors, and the distance still to go.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, variance_components
from glmmbin.design.aggregate import merged
from glmmbin.estimators import noisy_newton, quadrature, sampled
from glmmbin.estimators.estimate import Estimate, Run
from glmmbin.likelihood.base import refined
from glmmbin.likelihood.choose import by_integration
from glmmbin.likelihood.restricted import Restricted
from glmmbin.optimise import boundary, monte_carlo_error, newton, se_error
from glmmbin.optimise.accuracy import Accuracy
from glmmbin.optimise.evaluation import Evaluation

TOLERANCE = 0.045  # standard errors from the exact maximum, with the check's own error


class DistanceToMaximum(NamedTuple):
    point: Evaluation
    distance: float  # in standard errors
    error: float  # of that distance
    llf_error: float = 0.0  # of the nodes

    def within(self, tolerance: float) -> bool:
        close = self.distance < max(np.sqrt(max(tolerance**2 - self.error**2, 0)), self.error / 2)
        return close and newton.upward_direction(self.point.information) is None


class ConvergenceCheck:
    """The exact likelihood as a judge; with `reml`, of a design that keeps beta out of u.

    A boundary is tried for any estimate within `reach` standard errors of it.
    """

    def __init__(self, design: Design, seed: int, reml: bool = False, reach: float = 0.0) -> None:
        self.design, self.reach = merged(design), reach
        likelihood = by_integration(self.design, seed)
        self.likelihood = Restricted(likelihood, seed) if reml else likelihood
        self._draws = self.likelihood.draws  # its `first` grows, as the estimates need

    def measure(self, params: Array) -> DistanceToMaximum:
        design, likelihood = self.design, self.likelihood
        if self._draws is None:
            point, gap = refined(likelihood, params)
            return DistanceToMaximum(
                point, newton.distance(design, params, point), gap.step, gap.llf
            )
        while True:
            draws, most = self._draws.first, self._draws.most
            noisy = boundary.decoupled(design, params, likelihood.sample(params, draws))
            distance = newton.distance(design, params, noisy)
            error = monte_carlo_error.Noise.of(design, params, noisy).error
            excess = error / max(monte_carlo_error.target_error(design, draws), distance / 3)
            if not excess > 1 or draws >= most:
                return DistanceToMaximum(noisy, distance, error)
            more = min(monte_carlo_error.more_draws(draws, excess), most)
            self._draws = self._draws._replace(first=more)

    def test_boundary(self, params: Array) -> tuple[Array, DistanceToMaximum]:
        """The estimate, moved to a boundary if that is a maximum or no further from one.

        EM slows to a crawl near a boundary, so it would never arrive by itself.
        """
        design, here = self.design, self.measure(params)
        covariance, tried = newton.invert(here.point.information), []

        def llf(trial: Array) -> float:
            tried.append(trial)
            return self.likelihood.surrogate(trial, 0.3).llf

        near = boundary.snap(design, params, covariance, 0.05)
        near = boundary.on_edges(design, near, covariance, llf, 1e-3)
        far = boundary.snap(design, near, covariance, self.reach, self.reach / 4)
        for trial, before in ((far, near), (near, params)):
            if not np.array_equal(trial, before):
                tried.append(trial)
                there = self.measure(trial)
                closer = trial is near and there.distance <= here.distance + 0.005
                if there.within(TOLERANCE) or (closer and not here.within(TOLERANCE)):
                    return trial, there
        return params, self.measure(params) if tried else here  # the likelihood must end there

    def estimate(
        self,
        method: str,
        description: str,
        params: Array,
        converged: bool,
        remedy: str,
        rough_llf: bool = False,
    ) -> Estimate:
        """A back end's `params`, with their exact likelihood, standard errors and accuracy."""
        likelihood, (params, found) = self.likelihood, self.test_boundary(params)
        point, covariance = found.point, newton.invert(found.point.information)
        llf, llf_sd = likelihood.llf(params, 0 if rough_llf else sampled.llf_effort(self.design))
        rise = newton.ascent(point.information, point.score)[1] ** 2 / 2
        error = np.hypot(found.distance, found.error)
        llf_error = found.llf_error + 2 * llf_sd + rise
        params, accuracy = likelihood.completed(params, Accuracy(float(error), llf_error, 0.0))
        effects, in_se = likelihood.effects(params), np.nan
        params = boundary.snap(self.design, params, covariance, 0.0)
        if converged and found.within(2 * TOLERANCE):
            covariance, in_se = self._at_maximum(params, covariance)
        accuracy = replace(accuracy, errors=float(np.maximum(in_se, accuracy.errors)))
        numbers = params, covariance, llf, converged, accuracy, effects
        return Estimate(method, description, *numbers, likelihood.kind, remedy)

    def _at_maximum(self, params: Array, nearby: Array) -> tuple[Array, float]:
        """The covariance at the exact maximum near `params`, and the error of its standard errors.

        A step too short to matter for an estimate can change a small sd's curvature by a tenth.
        """
        design, run, draws = self.design, Run(self.design, params), self._draws
        if draws is None:
            best = quadrature.fit_automatic(run, self.likelihood, 25)
            top, covariance, error = best.params, best.covariance, best.accuracy.errors
        else:
            found = noisy_newton.maximise(run, self.likelihood, params, draws.first, draws.most, 15)
            top, covariance, error = found.params, found.covariance, found.se_error
        if not np.array_equal(boundary.pinned(design, top), boundary.pinned(design, params)):
            return nearby, error + se_error.between(design, (params, nearby), (top, covariance))
        # An estimate's gradient differs between the two points, and its variance must not.
        here, there = (
            variance_components.gradients(design, at, covariance) for at in (params, top)
        )
        both = np.isfinite(here + there).all(axis=1)
        change = np.eye(len(params)) + np.linalg.pinv(here[both]) @ (there - here)[both]
        moved = change @ covariance @ change.T
        return moved, error + se_error.between(design, (params, moved), (top, covariance))
