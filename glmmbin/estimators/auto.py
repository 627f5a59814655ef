"""The default estimator: the quickest exact route for the design at hand."""

from dataclasses import replace

from glmmbin.design.aggregate import merged
from glmmbin.errors import FitError
from glmmbin.estimators import glm, laplace_ep, quadrature, reml_outer, sampled
from glmmbin.estimators.estimate import Estimate, Run, fit_reml

# With this many rows per fixed effect their posterior is so near normal that a few draws do.
OUTER_ROWS = 5_000
HUGE_THETA = 5.0


def _keeps_promise(estimate: Estimate) -> bool:
    return estimate.converged and estimate.accuracy.shortfall <= 1


def fit(run: Run, *, draws: int | None = None, max_iter: int = 100) -> Estimate:
    run = replace(run, design=merged(run.design))
    design = run.design
    integrated = design.beta.stop + design.n_thresholds if run.reml else 0
    if not design.terms and not integrated:
        return glm.fit(run, max_iter)
    if design.family.is_gaussian:
        return laplace_ep.closed_form(run, max_iter)

    def sample(run: Run) -> Estimate:
        return fit_reml(run, lambda inner: sampled.fit(inner, draws, max_iter))

    rule = quadrature.cheap_rule(design)
    if integrated:
        quick = (rule or not design.terms) and design.n_rows > OUTER_ROWS * integrated
        if design.n_thresholds or quick:
            return reml_outer.fit(run, rule, draws, max_iter)
        estimate = sample(run)
        if (
            rule and not draws and not _keeps_promise(estimate)
        ):  # a level with no events can defeat the sampler
            second = reml_outer.fit(run, rule, None, max_iter)
            return second if _keeps_promise(second) else estimate
        return estimate
    if rule is None:
        return sample(run)
    estimate = quadrature.fit_automatic(run, rule, max_iter)
    if estimate.accuracy.shortfall > 1 and estimate.converged:
        # The grid is at its limit. Sampling has none, but fares worse still on huge variances.
        if abs(estimate.params[design.theta]).max() > HUGE_THETA:
            remedy = 'the variance is too large for the nodes; compare with method="saem"'
            return replace(estimate, remedy=remedy)
        second = sample(replace(run, start=estimate.params))
        if _keeps_promise(second):
            return second
        return replace(estimate, remedy="the nodes have run out, and a large draws= may do better")
    return estimate


def by_quadrature(run: Run, *, nodes: int | None = None, max_iter: int = 100) -> Estimate:
    """`method="quadrature"`, by ML or REML."""
    if not run.reml or not run.design.beta.stop + run.design.n_thresholds:
        return quadrature.fit(run, nodes=nodes, max_iter=max_iter)
    if nodes:
        raise FitError("nodes= cannot be fixed under REML; leave it out, and the count is chosen")
    return reml_outer.fit(run, quadrature.make_rule(run.design), None, max_iter)
