"""Newton's method on adaptive Gauss-Hermite quadrature."""

from dataclasses import replace
from functools import partial

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, variance_components
from glmmbin.design.nesting import chain
from glmmbin.errors import FitError
from glmmbin.estimators import laplace_ep
from glmmbin.estimators.estimate import Accuracy, Estimate, Run
from glmmbin.likelihood.louis import Evaluation
from glmmbin.likelihood.quadrature import node_counts
from glmmbin.likelihood.quadrature.forest import Nesting
from glmmbin.likelihood.quadrature.integrator import MAX_CELLS, Quadrature
from glmmbin.optimise import boundary, newton, se_error

SUBSAMPLE_ROWS = 30_000
SE_ROUNDS = 4  # of measuring the standard errors, between which every count is raised


def nesting_of(design: Design) -> Nesting | None:
    """The design as a forest, or None if its groupings are crossed."""
    levels = None if design.has_random_beta or not design.terms else chain(design)
    return None if levels is None else Nesting.of(design, levels)


def first_count(nesting: Nesting) -> int:
    return 7 if nesting.forest.depth <= 2 else 5


def fits_in_memory(nesting: Nesting, nodes: int) -> bool:
    forest = nesting.forest
    grid = float(nodes) ** forest.depth
    largest = forest.to_trees(np.ones(len(forest.rows))).max()
    return bool(grid <= 10 * node_counts.MAX_GRID and grid * largest <= 2 * MAX_CELLS)


def cheap_rule(design: Design) -> Quadrature | None:
    """The integrator, if quadrature is likely to reach full accuracy sooner than sampling."""
    nesting = nesting_of(design)
    if nesting is None or not fits_in_memory(nesting, 13):
        return None
    depth = nesting.forest.depth
    cheap = depth <= 3 or design.n_rows * 9.0**depth < 5e7
    return Quadrature(design, nesting, first_count(nesting)) if cheap else None


def unsupported_reason(design: Design, reml: bool = False) -> str | None:
    if design.has_fields:
        return "a spatial or known term ties its levels together, and quadrature needs them apart"
    nesting = nesting_of(design)
    if nesting is None:
        return "the groupings are crossed, and quadrature needs them nested"
    if not fits_in_memory(nesting, 5):
        return f"a cluster has too many rows for a grid in {nesting.forest.depth} dimensions"
    return None


def make_rule(design: Design, nodes: int | None = None, adaptive: bool = True) -> Quadrature:
    """The integrator, with `nodes` nodes in each dimension or the automatic rule's first count."""
    nesting = nesting_of(design)
    assert nesting is not None
    if nodes and not fits_in_memory(nesting, nodes):
        raise FitError(
            f"nodes={nodes} in each of {nesting.forest.depth} dimensions needs too much memory; "
            "use fewer, or leave nodes out"
        )
    return Quadrature(design, nesting, nodes or first_count(nesting), adaptive)


def limits(n_rows: int) -> tuple[float, float]:
    """The errors allowed: in estimates, in standard errors, which small data have large; in llf."""
    step = float(np.clip(4e-5 * np.sqrt(n_rows), 0.001, node_counts.LOOSEST_STEP))
    return step, max(0.001, 2e-7 * n_rows)


def refine(rule: Quadrature, params: Array, point: Evaluation) -> node_counts.Refinement:
    """Raise the node counts until they suffice at `params`, where `rule` was last evaluated."""
    sensitivity = variance_components.sensitivity(
        rule.design, params, newton.invert(point.information)
    )
    return node_counts.refine(rule, sensitivity, *limits(rule.design.n_rows))


def refine_llf(rule: Quadrature) -> bool:
    """The same for the likelihood alone. Were any counts raised?"""
    none = np.empty((0, rule.design.n_params))
    return node_counts.refine(rule, none, *limits(rule.design.n_rows)).raised


def settle(rule: Quadrature, params: Array) -> tuple[Evaluation, node_counts.Refinement]:
    """Evaluate at `params` with as many nodes as it takes."""
    point = rule.evaluate(params)
    error = refine(rule, params, point)
    return rule.evaluate(params) if error.raised else point, error


def se_gap(rule: Quadrature, params: Array, point: Evaluation) -> float:
    """The relative error of the standard errors at the last evaluation, by a coarser rule."""
    coarse = replace(point, information=rule.information(node_counts.coarser(rule.counts)))
    return se_error.of_information(rule.design, params, coarse, point)


def describe(counts: np.ndarray, adaptive: bool = True) -> str:
    fewest, most = counts.min(), counts.max()
    nodes = f"{most} nodes" if fewest == most else f"{fewest} to {most} nodes"
    return f"{'adaptive' if adaptive else 'fixed'} Gauss-Hermite quadrature, {nodes}"


def fit(run: Run, *, nodes: int | None = None, max_iter: int = 100) -> Estimate:
    if nodes == 1:  # one node at the mode is Laplace's approximation
        return laplace_ep.laplace(run, max_iter=max_iter)
    if nodes:
        return _fit_fixed(run, nodes, max_iter)
    return fit_automatic(run, make_rule(run.design), max_iter)


def _is_slight(design: Design, step: Array) -> bool:
    """On a large table a step may be long in standard errors, and move no row's eta to speak of."""
    if design.n_rows < SUBSAMPLE_ROWS or design.extra.size:
        return False
    moved = np.abs(design.x @ step[design.beta]) + np.abs(design.loadings(step)).sum(axis=1)
    return bool(moved.max() < 0.003 * design.eta_scale)


def _search(
    run: Run, rule: Quadrature, start: Array, tolerance: float, max_iter: int
) -> newton.Optimum:
    def record(params: Array, llf: float, size: float) -> None:
        run.record("quadrature", params, llf, size)

    return newton.maximise(
        lambda params, _: rule.evaluate(params),
        start,
        tolerance,
        max_iter,
        record,
        theta=run.design.theta,
        slight=partial(_is_slight, run.design),
    )


def _subsample_start(run: Run, rule: Quadrature) -> Array:
    """A fit to every k-th cluster, which leaves a large table only its last few steps."""
    forest = rule.nesting.forest
    stride = min(len(rule.forest.rows) // SUBSAMPLE_ROWS, forest.n_trees // 500)
    if stride < 3:
        return run.start
    part = run.design.take(np.sort(forest.take(np.arange(0, forest.n_trees, stride))[0].rows))
    found = _search(Run(part, run.start), make_rule(part), run.start, 1.0, 15)
    # The subsample may say little about some effect, such as that of a rare level.
    informed = np.diag(newton.invert(found.point.information)).max(initial=0) < 0.1
    return found.params if found.converged and informed else run.start


def fit_automatic(run: Run, rule: Quadrature, max_iter: int) -> Estimate:
    """Approach the maximum on few nodes; then raise them and converge, until both are done."""
    design = run.design
    tolerance = float(np.clip(1e-7 * design.n_rows, 1e-4, 0.1))
    rough = max(1.0, np.sqrt(design.n_rows) / 100)
    first = len(run.history)
    found = _search(run, rule, _subsample_start(run, rule), rough, min(8, max_iter))
    error, measured_at = refine(rule, found.params, found.point), run.history[-1].params
    for _ in range(12):
        remaining = max(max_iter - (len(run.history) - first), 0)
        found = _search(
            run, rule, found.params, max(tolerance, error.step / 10), min(remaining, 25)
        )
        if np.abs(found.params - measured_at).max(initial=0) < 0.02:  # the errors still hold
            error = error._replace(raised=False)
        else:
            error, measured_at = refine(rule, found.params, found.point), found.params
        stalled = run.history[-2].params.tobytes() == found.params.tobytes()
        if not remaining or (not error.raised and (found.converged or stalled)):
            break
    for rounds_left in reversed(range(SE_ROUNDS)):
        covariance = newton.invert(found.point.information)
        reach = 10 * tolerance if tolerance < 1e-3 else 0.01
        params = boundary.snap(design, found.params, covariance, reach)
        gap = se_gap(rule, params, found.point)
        position = se_error.from_position(
            design, params, covariance, covariance @ found.point.score
        )
        if not rounds_left or not found.converged or not gap + position > se_error.TARGET:
            break
        if gap > position and not node_counts.raise_all(rule):
            break
        found = _search(run, rule, found.params, tolerance, 25)
    return Estimate(
        "quadrature",
        describe(rule.counts),
        params,
        covariance,
        found.llf,
        found.converged and not error.raised,
        Accuracy(error.step, error.llf, gap + position),
        rule.effects_at(params),
        remedy='the nodes have run out, and method="auto" can sample instead',
    )


def _fit_fixed(run: Run, nodes: int, max_iter: int) -> Estimate:
    """The maximum of one rule's likelihood, with its error measured against the automatic rule."""
    design, rule = run.design, make_rule(run.design, nodes)
    rule.mode_tolerance = 1e-8  # its likelihood may be differenced twice
    found = _search(run, rule, run.start, 1e-4, max_iter if nodes > 4 else 0)
    covariance = newton.invert(found.point.information)
    accuracy, exact = check(design, found.params, found.llf, covariance, found.converged)
    if accuracy.estimates > 0.003 or not found.converged:
        # Fisher's identity gives the gradient of an exact integral, which this rule's is not.
        objective = _differenced(rule, exact.information)
        found = newton.maximise(
            objective, found.params, 1e-4, max_iter, quasi=True, theta=design.theta
        )
        run.record("quadrature", found.params, found.llf)
        covariance = newton.invert(
            newton.differenced_information(objective, found.params, found.point)
        )
        accuracy, _ = check(design, found.params, found.llf, covariance, found.converged)
        rule.evaluate(found.params)
    params = boundary.snap(design, found.params, covariance, 1e-3)
    estimate = Estimate(
        "quadrature",
        describe(rule.counts),
        params,
        covariance,
        found.llf,
        found.converged,
        accuracy,
        rule.effects_at(params),
    )
    return replace(estimate, remedy="raise nodes=, or leave it out")


def check(
    design: Design, params: Array, llf: float, covariance: Array, converged: bool
) -> tuple[Accuracy, Evaluation]:
    """How far an estimate, its `llf` and its errors are from the exact maximum's; and the exact
    likelihood at the estimate. The automatic rule is the judge, and it seeks that maximum only
    beside a fit that `converged`: no other has standard errors to judge.
    """
    rule = make_rule(design)
    exact, error = settle(rule, params)
    step = newton.distance(design, params, exact)
    top = exact.llf + newton.ascent(exact.information, exact.score)[1] ** 2 / 2
    in_se = np.nan
    near = converged and step < 5
    if near and (best := fit_automatic(Run(design, params), rule, 25)).converged:
        gap = se_error.between(design, (params, covariance), (best.params, best.covariance))
        in_se = gap + best.accuracy.errors
    return Accuracy(float(step + error.step), float(abs(top - llf) + error.llf), in_se), exact


def _differenced(rule: Quadrature, metric: Array) -> newton.Objective:
    steps = 1e-3 / np.sqrt(np.maximum(np.abs(np.diag(metric)), 1))

    def objective(params: Array, _: float) -> Evaluation:
        rises = np.array([rule.llf(params + s) - rule.llf(params - s) for s in np.diag(steps)])
        return Evaluation(rule.llf(params), rises / (2 * steps), metric)

    return objective
