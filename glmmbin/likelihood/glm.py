"""The likelihood of a model with no random term."""

import numpy as np

from glmmbin._arrays import CACHE_SIZE, Array, Index, slices
from glmmbin._parallel import map_blocks
from glmmbin.design import Design
from glmmbin.likelihood import louis
from glmmbin.likelihood.base import Kind, Likelihood
from glmmbin.likelihood.effects import Effects
from glmmbin.optimise.evaluation import Evaluation


def evaluate(design: Design, params: Array) -> Evaluation:
    """The likelihood at u = 0, in beta and phi. The working weights are the observed curvature."""
    obs, fixed = design.observations(params), design.fixed_part(params)[:, None]
    beta, phi = design.beta, design.phi

    def work(rows: slice) -> Evaluation:
        x, matrices = design.x[rows], design.extra[:, rows]
        terms, (first, cross, second) = design.family.derivatives(obs[rows], fixed[rows], 2)
        value, slope, curvature = terms
        hessian = np.zeros((phi.stop, phi.stop))
        hessian[beta, beta] = (x * curvature).T @ x
        hessian[phi, beta] = (matrices * cross).sum(axis=0).T @ x
        hessian[phi, phi] = louis.phi_hessian(matrices, second[..., 0])
        score = np.append(slope[:, 0] @ x, (matrices * first).sum(axis=(0, 1)))
        return Evaluation(float(value.sum()), score, -louis.hessian_from_lower(hessian))

    point = Evaluation.total(map_blocks(work, slices(design.n_rows, CACHE_SIZE)))
    return point.penalised(design.penalty, params)


class GLMLikelihood(Likelihood):
    kind = Kind.GLM

    def __init__(self, design: Design) -> None:
        self.design = design

    def describe(self) -> tuple[str, str]:
        return "iwls", "iterative weighted least squares"

    def surrogate(self, params: Array, tolerance: float) -> Evaluation:
        return evaluate(self.design, params)

    def effects(self, params: Array) -> list[Effects]:
        return []

    def unit_scores(self, params: Array) -> tuple[Array, Index]:
        design = self.design
        at = design.observations(params), design.fixed_part(params)[:, None]
        in_phi = (design.extra * design.family.extra_derivatives(*at).first).sum(axis=0)
        return np.hstack([design.family.slope(*at) * design.x, in_phi]), np.arange(design.n_rows)
