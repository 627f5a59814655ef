"""Newton's method on adaptive Gauss-Hermite quadrature."""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.errors import FitError
from glmmbin.estimators import climb, laplace_ep
from glmmbin.estimators.estimate import Estimate, Run
from glmmbin.estimators.start.values import some_clusters
from glmmbin.likelihood import choose
from glmmbin.likelihood.base import Kind, Likelihood, refined, se_gap
from glmmbin.likelihood.quadrature.integrator import COMPILED_CELLS
from glmmbin.likelihood.restricted_grid import RestrictedGrid
from glmmbin.optimise import boundary, newton, se_error
from glmmbin.optimise.accuracy import Accuracy
from glmmbin.optimise.evaluation import Evaluation

SE_ROUNDS = 4  # of measuring the standard errors, between which every count is raised
SUBSAMPLE_CELLS = 1.1 * COMPILED_CELLS  # rows x nodes: any fewer would be slower, in NumPy
FORESEEING_SHARE = 0.1  # of the rows: with more, their refinement costs as much as it spares
TOLERANCE = 1e-4  # standard errors, on a small table
GRID_TOLERANCE = 0.03  # the same, where each step takes a grid of evaluations


def fit(run: Run, *, nodes: int | None = None, max_iter: int = 100) -> Estimate:
    if nodes == 1 and run.design.has_level_weights:
        raise FitError("group_weights need more nodes than one; leave nodes out")
    if nodes == 1:  # one node at the mode is Laplace's approximation
        return laplace_ep.laplace(run, max_iter=max_iter)
    if nodes:
        return _fit_fixed(run, nodes, max_iter)
    return fit_automatic(run, choose.choose(run.design, kind=Kind.QUADRATURE), max_iter)


def _subsample_start(run: Run, whole: Likelihood) -> Array:
    """A fit to every k-th cluster, which leaves a large table only its last few steps."""
    part = some_clusters(run.design, int(run.design.n_rows * whole.nodes_per_row / SUBSAMPLE_CELLS))
    if part is None:
        return run.start
    likelihood = choose.choose(part, kind=Kind.QUADRATURE)
    found = climb.search(Run(part, run.start), likelihood, "", run.start, 1.0, 15)
    # The subsample may say little about some effect, such as that of a rare level.
    informed = np.diag(newton.invert(found.point.information)).max(initial=0) < 0.1
    if not (found.converged and informed):
        return run.start
    if part.n_rows < FORESEEING_SHARE * run.design.n_rows:
        whole.foresee(choose.usual_nodes(part, found.params, 0.5, run.design.n_rows))
    return found.params


def fit_automatic(run: Run, likelihood: Likelihood, max_iter: int) -> Estimate:
    """The maximum, on as many nodes as the estimates and their standard errors need."""
    design, start = run.design, _subsample_start(run, likelihood)
    if likelihood.nodes_per_row >= choose.FIRST_NODES[1] ** choose.DEEP:
        start = climb.search(Run(design, start), choose.rough(design), "", start, 0.3, 12, 1).params
    return _refined_maximum(run, likelihood, start, TOLERANCE, max_iter)


def fit_restricted(run: Run, inner: Likelihood, max_iter: int) -> Estimate:
    """The REML estimate, on a grid of the fixed effects around the `inner` quadrature."""
    start, grid = climb.restricted_start(run, inner, max_iter), RestrictedGrid(inner)
    near = climb.search(run, grid, "quadrature", start, GRID_TOLERANCE, min(max_iter, 8), 1.0)
    return _refined_maximum(run, grid, near.evaluated_at, GRID_TOLERANCE, max_iter)


def _refined_maximum(
    run: Run, likelihood: Likelihood, start: Array, tolerance: float, max_iter: int
) -> Estimate:
    design = run.design
    tolerance = float(np.clip(1e-7 * design.n_rows, tolerance, 0.1))  # the last step is quadratic
    found, error = climb.with_refinement(likelihood, start, tolerance, max_iter, run)
    for rounds_left in reversed(range(SE_ROUNDS)):
        covariance = newton.invert(found.point.information)
        params = boundary.snap(design, found.params, covariance, min(10 * tolerance, 0.01))
        gap, step = se_gap(likelihood, params, found.point), covariance @ found.point.score
        position = se_error.from_position(design, params, covariance, step)
        if not rounds_left or not found.converged or not gap + position > se_error.TARGET:
            break
        if gap > position and not likelihood.refine_all():
            break
        found = climb.search(run, likelihood, "quadrature", found.params, tolerance, 25)
        # Where the nodes have run out, their error may hide a step that is too short to matter.
        if newton.ascent(found.point.information, found.point.score)[1] < error.step / 10:
            found = found._replace(converged=True)
    params, accuracy = likelihood.completed(params, Accuracy(error.step, error.llf, gap + position))
    return Estimate(
        *likelihood.describe(),
        params,
        covariance,
        found.llf,
        found.converged and not error.raised,
        accuracy,
        likelihood.effects(params),
        likelihood.kind,
        remedy='the nodes have run out, and method="auto" can sample instead',
    )


def _fit_fixed(run: Run, nodes: int, max_iter: int) -> Estimate:
    """The maximum of one rule's likelihood, with its error measured against the automatic rule."""
    design, integrator = run.design, choose.gauss_hermite(run.design, nodes)
    integrator.mode_tolerance = 1e-8  # its likelihood may be differenced twice
    likelihood, first = choose.with_structures(integrator, design), max_iter if nodes > 4 else 0
    found = climb.search(run, likelihood, "quadrature", run.start, TOLERANCE, first)
    covariance = newton.invert(found.point.information)
    accuracy, exact = check(design, found.params, found.llf, covariance, found.converged)
    if accuracy.estimates > 0.003 or not found.converged:
        # Fisher's identity gives the gradient of an exact integral, which this rule's is not.
        objective = _differenced(likelihood, exact.information)
        found = newton.maximise(
            objective, found.params, TOLERANCE, max_iter, quasi=True, theta=design.theta
        )
        run.record("quadrature", found.params, found.llf)
        information = newton.differenced_information(objective, found.params, found.point)
        covariance = newton.invert(information)
        accuracy, _ = check(design, found.params, found.llf, covariance, found.converged)
        likelihood.surrogate(found.params, TOLERANCE)
    params = boundary.snap(design, found.params, covariance, 10 * TOLERANCE)
    return Estimate(
        *likelihood.describe(),
        params,
        covariance,
        found.llf,
        found.converged,
        accuracy,
        likelihood.effects(params),
        likelihood.kind,
        remedy="raise nodes=, or leave it out",
    )


def check(
    design: Design, params: Array, llf: float, covariance: Array, converged: bool
) -> tuple[Accuracy, Evaluation]:
    """The accuracy of an estimate, by the automatic rule; and that rule's evaluation there.

    The exact maximum is sought only beside a fit that `converged`: no other has errors to judge.
    """
    likelihood = choose.choose(design, kind=Kind.QUADRATURE)
    exact, error = refined(likelihood, params)
    step = newton.distance(design, params, exact)
    top = exact.llf + newton.ascent(exact.information, exact.score)[1] ** 2 / 2
    in_se, near = np.nan, converged and step < 5
    if near and (best := fit_automatic(Run(design, params), likelihood, 25)).converged:
        gap = se_error.between(design, (params, covariance), (best.params, best.covariance))
        in_se = gap + best.accuracy.errors
    return Accuracy(float(step + error.step), float(abs(top - llf) + error.llf), in_se), exact


def _differenced(likelihood: Likelihood, metric: Array) -> newton.Objective:
    """The likelihood with a score from its differences, and `metric` as its information."""
    steps = 1e-3 / np.sqrt(np.maximum(np.abs(np.diag(metric)), 1))

    def objective(params: Array, _: float) -> Evaluation:
        rises = [
            likelihood.llf(params + s)[0] - likelihood.llf(params - s)[0] for s in np.diag(steps)
        ]
        return Evaluation(likelihood.llf(params)[0], rises / (2 * steps), metric)

    return objective
