"""REML's likelihood, by integrating the fixed effects out of any other.

`Design.with_beta_random` is the quicker way on a small table, but it can take beta alone.
"""

import numpy as np

from glmmbin._arrays import Array, symmetric_inverse
from glmmbin.likelihood.base import Kind, Likelihood, Refinement, refined, se_gap
from glmmbin.likelihood.effects import Effects, carried
from glmmbin.likelihood.reml_sampling import Marginal
from glmmbin.optimise import newton
from glmmbin.optimise.accuracy import Accuracy
from glmmbin.optimise.evaluation import Evaluation, NoisyEvaluation
from glmmbin.optimise.monte_carlo_error import REPLICATES, Draws, power_of_two

MIN_DRAWS = 2 * REPLICATES  # a mirrored pair in each
MAX_CELLS, MAX_SAMPLED_CELLS = 1e6, 2e5  # rows x draws; fewer where each draw samples u too
TOLERANCE = 0.01  # standard errors, of the centre about which the draws lie
_NAMES = {
    Kind.GLM: ("", ""),
    Kind.QUADRATURE: ("quadrature+", "adaptive Gauss-Hermite quadrature within "),
    Kind.SAMPLED: ("ep+", "corrected expectation propagation within "),
}


def conditional_maximum(likelihood: Likelihood, params: Array) -> tuple[Array, Array, Refinement]:
    """The maximum over the fixed effects, the information there, and the surrogate's error."""
    fixed, quasi = slice(0, likelihood.design.n_fixed), likelihood.quasi
    objective, centre = newton.hold_fixed(likelihood.surrogate, params, fixed), params.copy()
    centre[fixed] = newton.maximise(objective, params[fixed], TOLERANCE, 50, quasi=quasi).params
    point, error = refined(likelihood, centre, TOLERANCE)
    if quasi:
        return centre, newton.differenced_information(likelihood.surrogate, centre, point), error
    return centre, point.information, error


def moved_effects(
    likelihood: Likelihood, effects: list[Effects], origin: Array, params: Array
) -> list[Effects]:
    """`effects`, with their means moved as the likelihood's own do from `origin` to `params`."""
    ends = []
    for at in (origin, params):
        likelihood.surrogate(at, TOLERANCE)
        ends.append(likelihood.effects(at))
    return carried(effects, *ends)


class Restricted(Likelihood):
    """The fixed effects stay among its parameters, as their conditional means."""

    def __init__(self, inner: Likelihood, seed: int) -> None:
        self.inner, self.design, self.kind = inner, inner.design, inner.kind
        size, n_rows = self.design.n_fixed, self.design.n_rows
        affordable = (MAX_SAMPLED_CELLS if inner.draws else MAX_CELLS) / n_rows
        most = power_of_two(np.clip(affordable, 64, 2048))
        self._first = max(most // 16, MIN_DRAWS)
        # The estimates need few draws; the likelihood and the standard errors gain from more.
        last_resort = power_of_two(np.clip(4 * affordable, most, 4 * most))
        self.draws = Draws(self._first, most // 4, most, last_resort)
        tail_df = 5 + 4 * size + n_rows / 10  # the posterior is the more normal, the more rows
        self._marginal = Marginal(self._at_draw, self._centre, np.arange(size), tail_df, seed)
        self._last: tuple[Array, float] = np.empty(0), np.nan  # the other parameters, and llf
        self._inner_error = 0.0

    def describe(self) -> tuple[str, str]:
        method, within = _NAMES[self.kind]
        return f"{method}importance", f"{within}importance sampling"

    def _centre(self, params: Array) -> tuple[Array, Array]:
        centre, information, error = conditional_maximum(self.inner, params)
        self._inner_error = error.step
        return centre, information

    def _at_draw(self, params: Array, number: int) -> tuple[Evaluation, list[Effects]]:
        point = self.inner.replicate(params, number)
        return point, self.inner.effects(params) if np.isfinite(point.llf) else []

    def surrogate(self, params: Array, tolerance: float) -> Evaluation:
        return self.sample(params, self._first)

    def sample(self, params: Array, draws: int) -> NoisyEvaluation:
        marginal, size = self._marginal, self.design.n_fixed
        point, precision = marginal.evaluate(params, draws), symmetric_inverse(marginal.covariance)
        for matrix in (point.information, *point.information_noise):
            matrix[:size], matrix[:, :size] = 0, 0  # which is what integrating them out leaves
        point.information[:size, :size] = precision
        point.score_noise[:size, :size] = precision @ marginal.mean_noise @ precision
        point.information_noise[:, :size, :size] = precision @ marginal.covariance_noise @ precision
        self._last = params[size:].copy(), point.llf
        return point

    def llf(self, params: Array, effort: float = 0.0) -> tuple[float, float]:
        if np.isnan(self._last[1]) or (params[self.design.n_fixed :] != self._last[0]).any():
            self.sample(params, self._first)
        return self._last[1], self._marginal.llf_error

    def completed(self, params: Array, accuracy: Accuracy) -> tuple[Array, Accuracy]:
        params = np.append(self._marginal.mean, params[self.design.n_fixed :])
        gap = se_gap(self.inner, params, self.inner.surrogate(params, TOLERANCE))
        estimates = accuracy.estimates + self._inner_error
        return params, Accuracy(estimates, accuracy.llf, accuracy.errors + gap)

    def effects(self, params: Array) -> list[Effects]:
        marginal = self._marginal
        return moved_effects(self.inner, marginal.effects, marginal.effects_centre, params)
