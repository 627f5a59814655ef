"""Models with no random term, by iterative weighted least squares; and every back end's start."""

import numpy as np

from glmmbin._arrays import CACHE_SIZE, Array, slices
from glmmbin._parallel import map_blocks
from glmmbin.design import Design
from glmmbin.estimators.estimate import Accuracy, Estimate, Run
from glmmbin.likelihood import louis
from glmmbin.likelihood.louis import Evaluation
from glmmbin.optimise import newton


def evaluate(design: Design, params: Array) -> Evaluation:
    """The likelihood at u = 0, in beta and phi. The working weights are the observed curvature."""
    obs, fixed = design.observations(params), design.fixed_part(params)[:, None]
    beta, phi = design.beta, design.phi

    def work(rows: slice) -> Evaluation:
        x, matrices = design.x[rows], design.extra[:, rows]
        value, slope, curvature = design.family.log_density(obs[rows], fixed[rows], 2)
        first, cross, second = design.family.extra_derivatives(obs[rows], fixed[rows])
        hessian = np.zeros((phi.stop, phi.stop))
        hessian[beta, beta] = (x * curvature).T @ x
        hessian[phi, beta] = (matrices * cross).sum(axis=0).T @ x
        hessian[phi, phi] = louis.phi_hessian(matrices, second[..., 0])
        score = np.append(slope[:, 0] @ x, (matrices * first).sum(axis=(0, 1)))
        return Evaluation(float(value.sum()), score, -louis.hessian_from_lower(hessian))

    point = Evaluation.total(map_blocks(work, slices(design.n_rows, CACHE_SIZE)))
    return point.penalised(design.penalty, params)


def first_guess(design: Design) -> Array:
    """Least squares on the family's guess at eta; the columns of X are orthogonal."""
    working = design.family.guess(design.y) - design.offset
    beta = working @ design.x / np.einsum("np,np->p", design.x, design.x)
    return np.append(beta, design.phi_start)


def starting_values(design: Design, marginal: Array) -> Array:
    """Moderate variances, beside the beta and phi of the fit without random terms."""
    sd = 0.6 / np.sqrt(max(len(design.column_terms), 1))
    theta = [t.structure.from_covariance(sd**2 * np.eye(t.structure.size)) for t in design.terms]
    coefficients = marginal.copy()
    if design.family.dispersion:
        # Without random terms a dispersion may have run to its limit, where it cannot come back.
        coefficients[-1] = min(coefficients[-1], design.phi_start[-1] + 2)
    rho = [spatial.field.transform.start() for spatial in design.spatial_terms]
    return np.concatenate([coefficients, *theta, rho])


def fit(run: Run, max_iter: int = 100) -> Estimate:
    return maximise(run, lambda params, _: evaluate(run.design, params), max_iter)


def maximise(run: Run, objective: newton.Objective, max_iter: int) -> Estimate:
    def record(params: Array, llf: float, size: float) -> None:
        run.record("iwls", params, llf, size)

    found = newton.maximise(objective, run.start, 1e-5, max_iter, record)
    covariance = newton.invert(found.point.information)
    description = "iterative weighted least squares"
    accuracy = Accuracy(0.0, 0.0, 0.0)  # there is no integral
    return Estimate(
        "iwls", description, found.params, covariance, found.llf, found.converged, accuracy, []
    )
