"""The two likelihoods of a ratio: the height of a constrained maximum, and a rise along a line."""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.estimators import climb, sampled
from glmmbin.likelihood.base import Likelihood
from glmmbin.optimise import monte_carlo_error, newton

TOLERANCE = 2e-3  # standard errors
LAST_STEP = 0.25  # standard errors: over so short a step, the rise in llf is a parabola's


class Height(NamedTuple):
    params: Array
    llf: float
    error: float  # of llf, where it is sampled
    converged: bool


def height(likelihood: Likelihood, start: Array) -> Height:
    """The maximum of a likelihood, for a caller that needs its value and no standard errors."""
    tolerance = sampled.EP_TOLERANCE if likelihood.draws else TOLERANCE
    found = climb.with_refinement(likelihood, start, tolerance, 150)[0]
    if not likelihood.draws:
        return Height(found.params, found.llf, 0.0, found.converged)
    params, step = found.params, 0 * start
    for _ in range(6):  # the surrogate's maximum is so near that one sample will usually do
        point = likelihood.sample(params := params + step, likelihood.draws.first)
        step, size = newton.ascent(point.information + 0.1 * np.eye(len(step)), point.score, 0.5)
        if size < LAST_STEP:
            break
    llf, sd = likelihood.llf(params, sampled.llf_effort(likelihood.design))
    rise = float(point.score @ step) / 2
    return Height(params + step, llf + rise, 2 * sd, found.converged and size < LAST_STEP)


def rise_between(
    likelihood: Likelihood, start: Array, end: Array, target: float
) -> tuple[float, float]:
    """A sampled likelihood at `end` less that at `start`, and its error, which aims at `target`.

    On a large design each likelihood is far noisier than its gradient. So this is the surrogate's
    rise, plus the integral of the exact score less the surrogate's, by Gauss's three-point rule.
    """
    assert likelihood.draws is not None
    line, draws, most = end - start, likelihood.draws.first, likelihood.draws.most
    nodes, weights = np.polynomial.legendre.leggauss(3)
    rough = -likelihood.surrogate(start, 0.01).llf + likelihood.surrogate(end, 0.01).llf
    while True:
        gaps, errors = [], []
        for at in start + np.outer((1 + nodes) / 2, line):
            slope, exact = likelihood.surrogate(at, 0.01).score, likelihood.sample(at, draws)
            gaps.append((exact.score - slope) @ line)
            errors.append(np.sqrt(line @ exact.score_noise @ line))
        gap = float(weights @ gaps) / 2
        # The nodes share their draws, so their errors add; the midpoint rule bounds the truncation.
        error = float(weights @ errors + abs(gap - gaps[1]) / 2)
        if not error > target or draws >= most:
            return rough + gap, error
        draws = min(monte_carlo_error.more_draws(draws, error / target), most)
