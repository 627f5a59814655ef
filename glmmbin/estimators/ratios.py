"""The likelihood that a method maximises, for searches other than the fit's own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.design.aggregate import merged
from glmmbin.estimators import glm, laplace_ep, quadrature, sampled
from glmmbin.likelihood.gaussian import layout
from glmmbin.likelihood.gaussian.ep import ExpectationPropagation
from glmmbin.likelihood.gaussian.laplace import Laplace
from glmmbin.likelihood.louis import Evaluation
from glmmbin.likelihood.quadrature.integrator import Quadrature
from glmmbin.likelihood.sampling.integrator import Correction
from glmmbin.optimise import monte_carlo_error, newton


class Surface(NamedTuple):
    """The parameters as a function of fewer, free ones."""

    params: Callable[[Array], Array]
    pull_back: Callable[[Array, Evaluation], Evaluation]


class Summit(NamedTuple):
    params: Array
    llf: float
    error: float  # of llf, where it is sampled
    converged: bool


class Likelihood:
    """Laplace's or EP's under those methods, and otherwise the exact one."""

    def __init__(self, design: Design, method: str, seed: int) -> None:
        self.design = design = design if method == "ep" else merged(design)
        self._rule: Quadrature | None = None
        self._correction: Correction | None = None
        self._quasi, self._tolerance = bool(design.terms), 2e-3
        self._smooth: newton.Objective = lambda params, _: glm.evaluate(design, params)
        if not design.terms:
            return
        parts: laplace_ep.Parts
        if method == "laplace" or design.family.is_gaussian:
            parts = [Laplace(part) for part in layout.split(design)]
        elif method == "ep":
            parts = [ExpectationPropagation(part, precise=True) for part in layout.split(design)]
        elif rule := quadrature.cheap_rule(design):
            self._rule, self._quasi = rule, False
            self._smooth = lambda params, _: rule.evaluate(params)
            return
        else:
            self._correction, self._tolerance = Correction(design, seed), 0.02
            parts = self._correction.parts
        self._smooth = laplace_ep.objective(design, parts)

    def maximise(self, surface: Surface, start: Array) -> Summit:
        def objective(free: Array, precision: float) -> Evaluation:
            return surface.pull_back(free, self._smooth(surface.params(free), precision))

        found = newton.maximise(objective, start, self._tolerance, 100, quasi=self._quasi)
        if self._correction:
            return self._corrected(self._correction, surface, found)
        for _ in range(6):
            if not self._rule or not quadrature.refine_llf(self._rule):
                break
            found = newton.maximise(objective, found.params, self._tolerance, 100)
        return Summit(surface.params(found.params), found.llf, 0.0, found.converged)

    def _corrected(self, correction: Correction, surface: Surface, found: newton.Optimum) -> Summit:
        """From EP's maximum, which is so near that one Newton step will usually do."""
        free, draws = found.params, monte_carlo_error.default_draws(self.design)[0]
        for _ in range(6):
            point = surface.pull_back(free, correction.evaluate(surface.params(free), draws))
            step, size = newton.ascent(
                point.information + 0.1 * np.eye(len(free)), point.score, 0.5
            )
            free = free + step
            if size < 0.25:
                break
        llf, error = correction.llf(sampled.LLF_TARGET, sampled.llf_effort(self.design, None))
        rise = float(point.score @ step) / 2
        return Summit(surface.params(free), llf + rise, 2 * error, found.converged and size < 0.25)


def rise_between(
    design: Design, seed: int, start: Array, end: Array, target: float
) -> tuple[float, float]:
    """The exact likelihood at `end` less that at `start`, and its error, which aims at `target`.

    On a large design each likelihood is far noisier than its gradient. So this is EP's difference,
    plus the integral along the line of the exact score less EP's, by Gauss's three-point rule.
    """
    correction, line = Correction(design, seed), end - start
    smooth, (draws, most) = (
        laplace_ep.objective(design, correction.parts),
        monte_carlo_error.default_draws(design),
    )
    nodes, weights = np.polynomial.legendre.leggauss(3)
    rough = -smooth(start, 0.01).llf + smooth(end, 0.01).llf
    while True:
        gaps, errors = [], []
        for at in start + np.outer((1 + nodes) / 2, line):
            slope, exact = smooth(at, 0.01).score, correction.evaluate(at, draws)
            gaps.append((exact.score - slope) @ line)
            errors.append(np.sqrt(line @ exact.score_noise @ line))
        gap = float(weights @ gaps) / 2
        # The nodes share their draws, so their errors add; the midpoint rule bounds the truncation.
        error = float(weights @ errors + abs(gap - gaps[1]) / 2)
        if not error > target or draws >= most:
            return rough + gap, error
        draws = min(monte_carlo_error.more_draws(draws, error / target), most)
