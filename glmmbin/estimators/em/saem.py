"""Stochastic approximation EM (Delyon, Lavielle and Moulines 1999; De la Cruz et al.).

Each iteration makes one Gibbs sweep, moves the sufficient statistics toward those of the new draw
by a shrinking gain, and maximises. Under REML the sweep draws beta with u, from Henderson's
equations. Other links and families sweep by Metropolis within Gibbs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.errors import FitError
from glmmbin.estimators.em import monte_carlo_loop
from glmmbin.estimators.em.estep import gibbs, latent
from glmmbin.estimators.em.estep.intercepts import RestrictedMetropolis
from glmmbin.estimators.em.estep.metropolis import Metropolis
from glmmbin.estimators.em.mstep import Statistics, expanded, maximise
from glmmbin.estimators.estimate import Estimate, Run, fit_reml

FULL_STEPS = 100  # with a gain of 1, to forget the start


def paper_gain(iteration: int) -> float:
    """The paper's gain, 1 / k. It stops short in any direction in which EM is slow."""
    return 1 / max(iteration - FULL_STEPS, 1)


def slow_gain(iteration: int) -> float:
    """A gain that shrinks slowly enough to keep moving; the iterates are averaged instead."""
    return (1 + max(iteration - FULL_STEPS, 0) / 500) ** -0.6


GAINS = {"auto": slow_gain, "paper": paper_gain}


@dataclass
class _StochasticApproximation:
    design: Design
    estep: monte_carlo_loop.EStep
    expand: bool
    gain: Callable[[int], float]
    statistics: Statistics
    fixed_draws: int | None
    draws: int = 0

    def step(self, params: Array, iteration: int, effort: float) -> Array:
        if not 0 < (gain := self.gain(iteration)) <= 1:
            raise FitError(
                f"gain({iteration}) is {gain!r}; every gain must be above 0 and at most 1"
            )
        self.draws = self.fixed_draws or int(effort * self.estep.usual_draws)
        expected = self.estep.expect(params, self.draws)
        fresh = maximise(
            self.design, params, expected, self.estep.stretch if self.expand else 0, gls=self.expand
        )
        self.statistics = self.statistics.toward(fresh, gain)
        return self.statistics.params(self.design)


@dataclass
class _AfterBeta:
    """An algorithm that samples beta, seen from a design that still has it as parameters."""

    inner: _StochasticApproximation
    size: int
    draws: int = 0

    def step(self, params: Array, iteration: int, effort: float) -> Array:
        moved = self.inner.step(params[self.size :], iteration, effort)
        self.draws = self.inner.draws
        return np.append(params[: self.size], moved)


def fit(
    run: Run,
    *,
    gain: str | Callable[[int], float] = "auto",
    expand: bool = True,
    draws: int | None = None,
    max_iter: int = 5000,
) -> Estimate:
    by_trial = not latent.unsupported_reason(run.design)
    general = RestrictedMetropolis if run.reml and run.design.n_intercepts else Metropolis
    make: monte_carlo_loop.SamplerFactory = partial(general, centred=expand)
    if by_trial:
        make = partial(gibbs.TwoBlock, closed_form=expand)
    sampler = "Gibbs sampling" if by_trial else "Metropolis within Gibbs"
    description = expanded(f"stochastic approximation EM, {sampler}", expand)
    schedule = GAINS[gain] if isinstance(gain, str) else gain

    def algorithm(run: Run) -> _StochasticApproximation:
        estep = monte_carlo_loop.EStep(run, make, by_trial)
        first = Statistics.at(run.design, run.start)
        return _StochasticApproximation(run.design, estep, expand, schedule, first, draws)

    def iterate(run: Run, algorithm: monte_carlo_loop.Algorithm) -> Estimate:
        return monte_carlo_loop.iterate(
            run, "saem", description, algorithm, max_iter, average=gain != "paper"
        )

    if run.reml and run.design.n_intercepts:
        p = run.design.beta.stop
        inner = replace(run, design=run.design.with_beta_random(), start=run.start[p:])
        return iterate(run, _AfterBeta(algorithm(inner), p))
    return fit_reml(run, lambda inner: iterate(inner, algorithm(inner)))
