"""REML by integrating the fixed effects and thresholds out of the ordinary likelihood."""

from functools import partial

import numpy as np

from glmmbin._arrays import Array, symmetric_inverse
from glmmbin.design import Design
from glmmbin.estimators import glm, laplace_ep, quadrature, sampled
from glmmbin.estimators.estimate import Accuracy, Estimate, Run
from glmmbin.likelihood.louis import Effects, Evaluation, NoisyEvaluation, carried
from glmmbin.likelihood.quadrature.integrator import Quadrature
from glmmbin.likelihood.reml_sampling import Marginal
from glmmbin.likelihood.sampling.integrator import Correction, power_of_two
from glmmbin.optimise import newton

MIN_DRAWS, INNER_DRAWS = 32, 128


class _NoRandomTerms:
    """The ordinary likelihood: `smooth` to find the centre, and `exact` at each draw."""

    method, description = "importance", "importance sampling"
    quasi, cells = False, 1e6  # is the smooth information a stand-in? and rows x draws at most
    error = 0.0

    def __init__(self, design: Design) -> None:
        self.design = design

    def smooth(self, params: Array, precision: float) -> Evaluation:
        return glm.evaluate(self.design, params)

    def settle(self, params: Array) -> Array:
        """Prepare for draws around `params`, and return the information there."""
        return self.smooth(params, 0.01).information

    def exact(self, params: Array, number: int) -> tuple[Evaluation, list[Effects]]:
        return self.smooth(params, 0.0), []

    def smooth_effects(self, params: Array) -> list[Effects]:
        return []


class _Nested(_NoRandomTerms):
    method = "quadrature+importance"
    description = "adaptive Gauss-Hermite quadrature within importance sampling"

    def __init__(self, rule: Quadrature) -> None:
        super().__init__(rule.design)
        self.rule = rule

    def smooth(self, params: Array, precision: float) -> Evaluation:
        return self.rule.evaluate(params)

    def settle(self, params: Array) -> Array:
        point, gap = quadrature.settle(self.rule, params)
        self.error = gap.step
        return point.information

    def exact(self, params: Array, number: int) -> tuple[Evaluation, list[Effects]]:
        return self.rule.evaluate(params), self.rule.effects()

    def smooth_effects(self, params: Array) -> list[Effects]:
        return self.exact(params, 0)[1]


class _Crossed(_NoRandomTerms):
    method = "ep+importance"
    description = "corrected expectation propagation within importance sampling"
    quasi, cells = True, 2e5

    def __init__(self, design: Design, seed: int) -> None:
        super().__init__(design)
        self.correction = Correction(design, seed)

    def smooth(self, params: Array, precision: float) -> Evaluation:
        return laplace_ep.objective(self.design, self.correction.parts)(params, precision)

    def settle(self, params: Array) -> Array:
        point = self.smooth(params, 0.01)
        information = newton.differenced_information(self.smooth, params, point)
        self.correction.move(params)
        return information

    def exact(self, params: Array, number: int) -> tuple[Evaluation, list[Effects]]:
        if not np.isfinite(glm.evaluate(self.design, params).llf):  # thresholds out of order
            return Evaluation(-np.inf, params * 0, np.outer(params, params)), []
        return self.correction.single_replicate(params, INNER_DRAWS, number)

    def smooth_effects(self, params: Array) -> list[Effects]:
        return self.correction.approximate_effects(params)


def _centre(likelihood: _NoRandomTerms, size: int, params: Array) -> tuple[Array, Array]:
    """The maximum over the first `size` parameters, and the information there."""
    free = newton.hold_fixed(likelihood.smooth, params, slice(0, size))
    best = newton.maximise(free, params[:size], 0.01, 50, quasi=likelihood.quasi).params
    centre = np.append(best, params[size:])
    return centre, likelihood.settle(centre)


def _start(run: Run, likelihood: _NoRandomTerms, size: int, max_iter: int) -> Array:
    """The ML fit, with its sds raised about as much as REML will raise them."""
    design = run.design
    params = newton.maximise(
        likelihood.smooth, run.start, 0.1, max_iter, quasi=likelihood.quasi, theta=design.theta
    ).params
    levels = np.array([design.column_terms[axis].n_levels for axis in design.entries[0]])
    params[design.theta] *= 1 + np.minimum(size / (2 * levels), 0.3)
    return design.off_the_boundary(params)


class Restricted:
    """The restricted likelihood. `rule` integrates over u; without one, EP's correction does."""

    def __init__(self, design: Design, rule: Quadrature | None, seed: int) -> None:
        self.size = size = design.beta.stop + design.n_thresholds
        self.likelihood = _NoRandomTerms(design)
        if design.terms:
            self.likelihood = _Nested(rule) if rule else _Crossed(design, seed)
        tail_df = 5 + 4 * size + design.n_rows / 10
        centre = partial(_centre, self.likelihood, size)
        self.marginal = Marginal(self.likelihood.exact, centre, np.arange(size), tail_df, seed)
        self.most = power_of_two(np.clip(self.likelihood.cells / design.n_rows, 64, 2048))
        self.first = max(self.most // 16, MIN_DRAWS)
        self.llf = np.nan  # at the last evaluation

    def evaluate(self, params: Array, draws: int) -> NoisyEvaluation:
        # The mean of the fixed effects enters as a parameter, so that its noise counts too.
        marginal, size = self.marginal, self.size
        point, precision = marginal.evaluate(params, draws), symmetric_inverse(marginal.covariance)
        for matrix in (point.information, *point.information_noise):
            matrix[:size], matrix[:, :size] = 0, 0  # which is what integrating them out leaves
        point.information[:size, :size] = precision
        point.score_noise[:size, :size] = precision @ marginal.mean_noise @ precision
        point.information_noise[:, :size, :size] = precision @ marginal.covariance_noise @ precision
        self.llf = point.llf
        return point

    def effects(self, params: Array) -> list[Effects]:
        """Those of the last evaluation, moved to agree with the estimates `params`."""
        ends = map(self.likelihood.smooth_effects, (self.marginal.effects_centre, params))
        return carried(self.marginal.effects, *ends)


def fit(run: Run, rule: Quadrature | None, draws: int | None, max_iter: int) -> Estimate:
    outer = Restricted(run.design, rule, run.seed)
    likelihood, marginal, first, most = outer.likelihood, outer.marginal, outer.first, outer.most
    if draws:
        first = most = max(power_of_two(2 * draws - 1), MIN_DRAWS)
    start = _start(run, likelihood, outer.size, max_iter)
    found = sampled.polish(run, outer.evaluate, start, first, most, max_iter)
    if found.converged and found.draws < most // 4:
        # The estimates need few draws; the likelihood and the standard errors gain from more.
        found = sampled.polish(run, outer.evaluate, found.params, most // 4, most, max_iter)
    shortfall = Accuracy(found.error, 0, found.se_error).shortfall
    affordable = not draws and 4 * most * run.design.n_rows < likelihood.cells
    if found.converged and affordable and 0.8 < shortfall < 2:  # the nodes' error is to come
        found = sampled.polish(run, outer.evaluate, found.params, 4 * most, 4 * most, max_iter)
    params = found.params
    params[: outer.size] = marginal.mean
    rough = quadrature.se_gap(rule, params, rule.evaluate(params)) if rule else 0.0
    return Estimate(
        likelihood.method,
        f"{likelihood.description}, {found.draws:,} draws",
        params,
        found.covariance,
        outer.llf + found.rise,
        found.converged,
        Accuracy(found.error + likelihood.error, 2 * marginal.llf_error, found.se_error + rough),
        outer.effects(params),
        remedy=f'method="auto" with draws={4 * found.draws} would halve it',
    )
