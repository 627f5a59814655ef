"""The way up a `Likelihood` by Monte Carlo.

A search on the surrogate stops when its step is negligible. This one stops when the step is lost
in noise that more draws cannot cheaply remove.
"""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, Mask
from glmmbin.design import Design, variance_components
from glmmbin.estimators.estimate import Run
from glmmbin.likelihood.base import Likelihood
from glmmbin.optimise import boundary, monte_carlo_error, newton, se_error
from glmmbin.optimise.evaluation import NoisyEvaluation

MAX_SAMPLES, PATIENT_SAMPLES = 15, 6  # in all; and while a small sd is let settle on few draws
CLOSE = 0.3  # standard errors: within it a step is trusted, and the noise is that at the maximum
STRAIGHT = 0.007  # the share of an sd over which its likelihood is a parabola, however many levels
# The last Newton step may be this many SEs times the root of the levels, within these bounds: the
# more levels, the further the likelihood stays quadratic.
REACH, MIN_REACH, MAX_REACH = 0.005, 0.025, 0.4
# Standard errors: the noise that is only rounding, as at variances of zero; and the reach then.
NOISELESS, EXACT_REACH = 1e-8, 1e-4
AS_GOOD_AS_ZERO = 0.025  # SEs from zero, within which no sample could tell an sd's standard error
CREEPING = 0.1  # of an sd, in one step
UNREADABLE = 0.5  # noise in the standard errors, beyond which no distance in them can be believed


class SampledOptimum(NamedTuple):
    params: Array  # after the last step
    evaluated_at: Array
    rise: float  # of the log-likelihood, over that step
    covariance: Array
    error: float  # of the estimates, in standard errors
    se_error: float
    draws: int
    converged: bool
    dropped: Array  # how far each sd was put down to zero, in SEs; NaN for other parameters


def _reach(design: Design) -> float:
    fewest = min((t.n_levels for t in design.terms if t.structure.n_params), default=design.n_rows)
    return float(np.clip(REACH * np.sqrt(fewest), MIN_REACH, MAX_REACH))


def _short_of_zero(design: Design, params: Array, step: Array) -> Array:
    """The step, cut short if it would carry an sd through zero and far up the other side."""
    theta, places = params[design.theta], 1 + design.pivots
    along, squares = (np.bincount(places, theta * own)[1:] for own in (step[design.theta], theta))
    fall = np.max(-along[squares > 0] / squares[squares > 0], initial=0)
    return step * (2 / 3 / fall if fall > 4 / 3 else 1)


class _Reading:
    """What one sample says: Newton's step, and the errors that would be left after it."""

    def __init__(
        self, design: Design, params: Array, point: NoisyEvaluation, draws: int, dropped: Array
    ) -> None:
        self.design, self.params, held = design, params, np.isfinite(dropped)
        self.point = point = boundary.decoupled(design, params, point)
        block = np.ix_(held, held)
        point.information[block] = newton.positive(point.information[block])
        self.noise = noise = monte_carlo_error.Noise.of(design, params, point)
        self.step = step = newton.ascent(point.information, point.score, 0.5)[0] * (
            point.score != 0
        )
        self.size = newton.distance(design, params, point)
        self.upward = newton.upward_direction(point.information)
        self.heights = boundary.heights(design, params, noise.covariance, step)
        error = noise.after_step(self.size)
        final = boundary.snap(design, params + step, noise.covariance, error)
        self.in_noise = noise.in_se(design, final)
        # The root of the factor on the draws that both aims call for.
        self.excess = max(
            noise.error / monte_carlo_error.target_error(design, draws),
            monte_carlo_error.excess_in_se(design, draws, self.in_noise),
        )
        self.found = SampledOptimum(
            params=final,
            evaluated_at=params,
            rise=point.score @ step / 2,
            covariance=noise.covariance,
            error=error + dropped[held].max(initial=0),
            se_error=np.hypot(noise.in_se(design, final, step), se_error.from_means(design, step)),
            draws=draws,
            converged=False,
            dropped=dropped,
        )

    @property
    def is_readable(self) -> bool:
        return not self.noise.in_information > UNREADABLE

    @property
    def is_near(self) -> bool:
        """May the step be the last?"""
        if self.noise.error <= NOISELESS:
            return self._is_settled or self._is_straight(EXACT_REACH)
        reach = _reach(self.design)
        return self.size < max(reach, 1.5 * self.noise.error) or self._is_straight(reach)

    @property
    def _is_settled(self) -> bool:
        """Is the step negligible, but in dispersions that would run on to their limit for ever?"""
        design, covariance = self.design, self.noise.covariance
        steps = variance_components.sensitivity(design, self.params, covariance) @ self.point.score
        steps[design.phi][variance_components.vanished(design, covariance)] = 0
        return bool(np.abs(steps).max(initial=0) < EXACT_REACH)

    def _is_straight(self, reach: float) -> bool:
        """Is the step under 1% of every sd? With many levels that is long in SEs, and yet safe."""
        design, step, norm = self.design, self.step, np.linalg.norm
        if design.has_fields or not self.noise.after_step(self.size) < monte_carlo_error.TARGET:
            return False
        short = np.abs(step) < reach * np.sqrt(np.diag(self.noise.covariance))
        places = [place for place in design.term_params if place.stop > place.start]
        slight = all(norm(step[p]) < STRAIGHT * norm(self.params[p]) for p in places)
        return bool(short[design.coefficients].all() and slight)

    @property
    def flat(self) -> Mask:
        """The sds that are as good as zero, if it is time to put them there."""
        found = self.heights < AS_GOOD_AS_ZERO
        return found & (
            self.found.params[found].any() and self.upward is None and self.size < CLOSE
        )

    @property
    def _is_beside_saddle(self) -> bool:
        """Then Newton's steps would only double the distance from it, if it is not noise."""
        leaning = self.upward is not None and abs(self.upward @ self.step) > 1e-8
        return leaning and self.size < CLOSE and self.is_readable

    def safe_step(self) -> Array:
        step = (
            _short_of_zero(self.design, self.params, self.step) if self.size > CLOSE else self.step
        )
        if self.upward is None or not (self.is_near or self._is_beside_saddle):
            return step
        upward = self.upward * (np.abs(self.upward) > 1e-8)  # its rounding must not move a zero
        return np.asarray(step + np.copysign(0.1, upward @ self.point.score) * upward)

    def wants_draws(self, number: int, step: Array) -> bool:
        """Should the sample after that `number` be larger? It waits for small sds to settle."""
        pivots = self.design.theta.start + np.flatnonzero(self.design.is_pivot)
        creeps = np.isfinite(self.heights) & (np.abs(step) > CREEPING * np.abs(self.params))
        unsettled = (creeps[pivots].any() and number > 0) or (
            self._is_beside_saddle and not self.is_near
        )
        close = self.size < max(2 * self.noise.error, CLOSE)
        return close and self.excess > 1 and not (unsettled and number < PATIENT_SAMPLES)


def maximise(
    run: Run,
    likelihood: Likelihood,
    params: Array,
    draws: int,
    most: int,
    max_iter: int,
    dropped: Array | None = None,
) -> SampledOptimum:
    """The maximum by Newton steps on samples, whose draws are raised until their error is small.

    To go on from an earlier result, give its `dropped` too.
    """
    design, was_near = run.design, False
    dropped = params * np.nan if dropped is None else dropped
    for number in range(min(max_iter, MAX_SAMPLES)):
        reading = _Reading(design, params, likelihood.sample(params, draws), draws, dropped)
        run.record("sampling", params, np.nan, reading.size, draws)
        found = reading.found
        if (flat := reading.flat).any():
            params = np.where(flat, 0, params + reading.step)
            dropped = np.where(flat, reading.heights, dropped)
            continue
        if reading.is_near and (reading.excess <= 1 or draws >= most) and reading.upward is None:
            if not reading.is_readable:
                return found
            found = found._replace(converged=True)
            # One more step may mend the standard errors. If two have not, the noise is at fault.
            if was_near or found.se_error < max(se_error.TARGET, 1.5 * reading.in_noise):
                return found
            was_near = True
        if not newton.is_finite(reading.point) or newton.runs_away(params[design.theta]):
            return found._replace(params=params, rise=0.0)
        params = params + (step := reading.safe_step())
        if reading.wants_draws(number, step):
            ample = monte_carlo_error.ample_draws(design)
            draws = min(monte_carlo_error.more_draws(draws, reading.excess, ample), most)
    return found
