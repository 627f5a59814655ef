"""Measuring an estimate against the exact likelihood, without moving it.

The papers' back ends find their estimates alone. The gauge tells them when to stop, and gives
their log-likelihood on the common scale, Louis's standard errors, and the distance still to go.
"""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, variance_components
from glmmbin.design.aggregate import merged
from glmmbin.estimators import quadrature, sampled
from glmmbin.estimators.estimate import Accuracy, Estimate, Run
from glmmbin.estimators.reml_outer import Restricted
from glmmbin.likelihood.louis import Evaluation
from glmmbin.likelihood.quadrature.integrator import Quadrature
from glmmbin.likelihood.sampling.effects import FlatErrors
from glmmbin.likelihood.sampling.integrator import Correction
from glmmbin.optimise import boundary, monte_carlo_error, newton, se_error

TOLERANCE = 0.045  # standard errors from the exact maximum, with the gauge's own error


class DistanceToMaximum(NamedTuple):
    point: Evaluation
    distance: float  # to the exact maximum, in standard errors
    error: float  # of that distance
    llf_error: float

    def within(self, tolerance: float) -> bool:
        close = self.distance < max(np.sqrt(max(tolerance**2 - self.error**2, 0)), self.error / 2)
        return close and newton.upward_direction(self.point.information) is None


class ConvergenceCheck:
    """With `outer`, the likelihood is REML's, of a design whose thresholds keep beta out of u.

    A boundary is tried for any estimate within `reach` standard errors of it.
    """

    def __init__(self, design: Design, seed: int, outer: bool = False, reach: float = 0.0) -> None:
        self.reach, design = reach, merged(design)
        self.design, rule = design, quadrature.cheap_rule(design)
        self._integrator: Quadrature | Correction | Restricted
        if outer:
            self._integrator = Restricted(design, rule, seed)
            self._draws, self._most = self._integrator.first, self._integrator.most
        else:
            self._integrator = rule or Correction(design, seed)
            self._draws, self._most = monte_carlo_error.default_draws(design)

    def read(self, params: Array) -> DistanceToMaximum:
        design, integrator = self.design, self._integrator
        if isinstance(integrator, Quadrature):
            point, gap = quadrature.settle(integrator, params)
            return DistanceToMaximum(
                point, newton.distance(design, params, point), gap.step, gap.llf
            )
        while True:
            noisy = boundary.decoupled(design, params, integrator.evaluate(params, self._draws))
            distance = newton.distance(design, params, noisy)
            measured = monte_carlo_error.Noise.of(design, params, noisy)
            target = max(monte_carlo_error.target_error(design, self._draws), distance / 3)
            excess = measured.error / target
            if not excess > 1 or self._draws >= self._most:
                return DistanceToMaximum(noisy, distance, measured.error, np.nan)
            self._draws = min(monte_carlo_error.more_draws(self._draws, excess), self._most)

    def llf(self, params: Array) -> float:
        """Quick enough for every iteration. Its errors are alike from one call to the next."""
        if isinstance(self._integrator, Quadrature):
            return self._integrator.llf(params)
        if isinstance(self._integrator, Restricted):
            return self._integrator.evaluate(params, self._integrator.first).llf
        self._integrator.move(params)
        return self._integrator.llf(np.inf, 0)[0]

    def settle(self, params: Array) -> tuple[Array, DistanceToMaximum]:
        """EM slows to a crawl near a boundary, so an estimate there is judged on it.

        It stays there if that is measured to be a maximum, or at least no further from one.
        """
        design, reading = self.design, self.read(params)
        covariance, tried = newton.invert(reading.point.information), []

        def llf(trial: Array) -> float:
            tried.append(trial)
            rough = self._integrator.move if isinstance(self._integrator, Correction) else self.llf
            return rough(trial)

        near = boundary.snap(design, params, covariance, 0.05)
        near = boundary.on_edges(design, near, covariance, llf, 1e-3)
        far = boundary.snap(design, near, covariance, self.reach, self.reach / 4)
        for trial, before in ((far, near), (near, params)):
            if not np.array_equal(trial, before):
                tried.append(trial)
                second = self.read(trial)
                closer = trial is near and second.distance <= reading.distance + 0.005
                if second.within(TOLERANCE) or (closer and not reading.within(TOLERANCE)):
                    return trial, second
        return params, self.read(params) if tried else reading  # the integrator must end there

    def estimate(
        self,
        method: str,
        description: str,
        params: Array,
        converged: bool,
        remedy: str,
        rough_llf: bool = False,
    ) -> Estimate:
        params, reading = self.settle(params)
        point, distance, error, llf_error = reading
        llf, error, integrator = point.llf, float(np.hypot(distance, error)), self._integrator
        flat = FlatErrors()
        if isinstance(integrator, Quadrature):
            effects = integrator.effects()
        elif isinstance(integrator, Restricted):
            params = np.append(integrator.marginal.mean, params[integrator.size :])
            effects, llf_error = integrator.effects(params), 2 * integrator.marginal.llf_error
        else:
            effort = 0 if rough_llf else sampled.llf_effort(self.design, None)
            llf, llf_sd = integrator.llf(sampled.LLF_TARGET, effort)
            effects, flat = integrator.effects()
            error, llf_error = max(error, flat.estimates), 2 * llf_sd
        rise = newton.ascent(point.information, point.score)[1] ** 2 / 2
        covariance, in_se = newton.invert(point.information), np.nan
        params = boundary.snap(self.design, params, covariance, 0.0)
        if converged and reading.within(2 * TOLERANCE):
            covariance, in_se = self._at_maximum(params, covariance)
        accuracy = Accuracy(error, llf_error + rise, float(np.maximum(in_se, flat.errors)))
        return Estimate(
            method, description, params, covariance, llf, converged, accuracy, effects, remedy
        )

    def _at_maximum(self, params: Array, nearby: Array) -> tuple[Array, float]:
        """The covariance at the exact maximum near `params`, and the error of its standard errors.

        A step too short to matter for an estimate can change a small sd's curvature by a tenth.
        """
        design, run, integrator = self.design, Run(self.design, params), self._integrator
        if isinstance(integrator, Quadrature):
            best = quadrature.fit_automatic(run, integrator, 25)
            top, covariance, error = best.params, best.covariance, best.accuracy.errors
        else:
            found = sampled.polish(run, integrator.evaluate, params, self._draws, self._most, 15)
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
