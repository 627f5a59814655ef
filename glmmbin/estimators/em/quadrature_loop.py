"""The loop of the EM algorithms whose E-step is quadrature."""

from collections.abc import Callable

import numpy as np

from glmmbin._arrays import Array
from glmmbin.estimators import quadrature
from glmmbin.estimators.em.acceleration import ACCELERATORS
from glmmbin.estimators.estimate import Estimate, Run
from glmmbin.likelihood.base import refined
from glmmbin.likelihood.quadrature import node_counts
from glmmbin.likelihood.quadrature.likelihood import QuadratureLikelihood
from glmmbin.optimise import boundary, newton
from glmmbin.optimise.evaluation import Evaluation


def iterate(
    run: Run,
    method: str,
    description: str,
    integrator: QuadratureLikelihood,
    update: Callable[[Array, Evaluation], Array],
    *,
    accelerate: str | bool,
    automatic: bool,
    max_iter: int,
) -> Estimate:
    """The estimate by EM, where `update` is the M-step from the integrator's last evaluation.

    The same pass gives Louis's information, and so the distance to go, which ends the loop. With
    `automatic` the node counts are raised on the way.
    """
    design, accelerator = run.design, ACCELERATORS[accelerate]()
    tolerance = node_counts.limits(design.n_rows)[0] / 4
    params, measured_at, converged = run.start, run.start + np.inf, False
    retreat: tuple[Array, float] | None = None
    for iteration in range(max_iter + 1):
        point = integrator.evaluate(params)
        if retreat and not (newton.is_finite(point) and point.llf > retreat[1] - 0.01):
            accelerator.reject()
            point = integrator.evaluate(params := retreat[0])
        size = newton.ascent(point.information, point.score)[1]
        if automatic and np.abs(params - measured_at).max() > np.clip(size, 0.02, 0.3):
            point, measured_at = refined(integrator, params)[0], params
            size = newton.ascent(point.information, point.score)[1]
        run.record(method, params, point.llf, size)
        converged = size < tolerance and newton.upward_direction(point.information) is None
        runaway = newton.runs_away(params[design.theta])
        if converged or runaway or iteration == max_iter or not newton.is_finite(point):
            break
        after = update(params, point)
        leap = accelerator.propose(params, after)
        params, retreat = (after, None) if leap is None else (leap, (after, point.llf))
    covariance = newton.invert(point.information)
    accuracy = quadrature.check(design, params, point.llf, covariance, converged)[0]
    params = boundary.snap(design, params, covariance, 4 * tolerance)
    return Estimate(
        method,
        f"{description}, {integrator.describe()[1]}",
        params,
        covariance,
        point.llf,
        converged,
        accuracy,
        integrator.effects(params),
        integrator.kind,
        remedy='raise nodes=, or use method="iwls" with adaptive nodes of its own choosing',
    )
