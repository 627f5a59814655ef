"""Monte Carlo EM (Tan, Tian and Fang 2007).

The E-step draws the latent variable by the inverse Bayes formula, or by Gibbs sampling for
comparison; other links and families draw u by Metropolis within Gibbs. The M-step is their
equation 6. The sample grows while its error swamps the step (Booth and Hobert 1999).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.errors import FitError
from glmmbin.estimators.em import monte_carlo_loop
from glmmbin.estimators.em.estep import gibbs, ibf, latent
from glmmbin.estimators.em.estep.expectation import Expectation
from glmmbin.estimators.em.estep.metropolis import Metropolis
from glmmbin.estimators.em.mstep import expanded, maximise
from glmmbin.estimators.estimate import Estimate, Run, fit_reml

FIRST_DRAWS, GROWTH = 32, 1.15  # few while the steps are long, and then slowly more


@dataclass
class _MonteCarloEM:
    design: Design
    estep: monte_carlo_loop.EStep
    expand: bool
    fixed_draws: int | None
    _first: int
    _wanted: float = 0
    draws: int = 0

    def step(self, params: Array, iteration: int, effort: float) -> Array:
        self._wanted = max(self._wanted, self._first)
        self.draws = self.fixed_draws or int(self._wanted)
        halves = self.estep.halves(params, self.draws)
        one, other, both = (
            maximise(
                self.design,
                params,
                expected,
                self.estep.stretch if self.expand else 0,
                gls=self.expand,
            ).params(self.design)
            for expected in (*halves, Expectation.combine(halves, 0.5))
        )
        if np.linalg.norm(one - other) / 2 > np.linalg.norm(both - params) / 2:
            # Beyond this size, averaging over iterations does the same for less.
            most = effort * max(self.estep.usual_draws, self._first)
            self._wanted = min(self._wanted * GROWTH, most)
        return both


def fit(
    run: Run,
    *,
    sampler: str = "auto",
    expand: bool = True,
    anchors: int = 16,
    draws: int | None = None,
    max_iter: int = 3000,
) -> Estimate:
    reason = latent.unsupported_reason(run.design)
    if sampler == "ibf" and reason:
        raise FitError(f'sampler="ibf" cannot fit this model: {reason}; use sampler="gibbs"')

    def attempt(
        make: monte_carlo_loop.SamplerFactory, name: str, remedy: str = "", first: int = FIRST_DRAWS
    ) -> Estimate:
        def fit_one(run: Run) -> Estimate:
            algorithm = _MonteCarloEM(
                run.design, monte_carlo_loop.EStep(run, make, not reason), expand, draws, first
            )
            description = expanded(f"Monte Carlo EM, {name}", expand)
            return monte_carlo_loop.iterate(
                run, "mcem", description, algorithm, max_iter, monitor=True, remedy=remedy
            )

        return fit_reml(run, fit_one)

    if reason:
        return attempt(partial(Metropolis, centred=expand), "Metropolis within Gibbs")
    if sampler == "gibbs":
        return attempt(gibbs.sampler, "Gibbs sampling")
    try:
        remedy = 'raise anchors= or draws=, or use sampler="gibbs"'
        first = max(2 * ibf.MIN_DRAWS * anchors, FIRST_DRAWS)
        return attempt(
            partial(ibf.InverseBayes, anchors=anchors), "inverse Bayes formula", remedy, first
        )
    except ibf.CollapseError:
        if sampler == "ibf":
            raise
    run.history.clear()
    return attempt(gibbs.sampler, "Gibbs sampling (the inverse Bayes formula's weights collapsed)")
