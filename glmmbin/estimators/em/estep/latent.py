"""The probit model as a linear one: Y = eta + N(0, 1), of which only the sign is seen."""

from dataclasses import replace

import numpy as np
from scipy import special

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.estimators.em.estep.expectation import (
    Expectation,
    moments,
    outer_products,
    theta_score,
)
from glmmbin.families.binomial import Binomial
from glmmbin.likelihood.effects import Effects
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation, SiteDerivatives, Sites
from glmmbin.likelihood.gaussian.layout import Layout
from glmmbin.links import Probit

MAX_TRIALS = 2_000_000  # each has a latent variable in every chain


def is_probit(design: Design) -> bool:
    return design.family == Binomial(Probit())


def unsupported_reason(design: Design) -> str | None:
    """Why the design cannot have one latent variable drawn for each trial, if it cannot."""
    if not is_probit(design):
        return 'it needs family="binomial" with link="probit"'
    counts = design.y[:, :2] * design.y[:, 2:]
    if (counts % 1).any():
        return "it draws a latent variable for each trial, so the weights must be whole numbers"
    if counts.sum() > MAX_TRIALS:
        return f"it draws a latent variable for each trial, and there are over {MAX_TRIALS:,}"
    return None


def one_row_a_trial(design: Design) -> Design:
    counts = (design.y[:, :2] * design.y[:, 2:]).astype(int).ravel()
    row, miss = np.divmod(np.repeat(np.arange(len(counts)), counts), 2)
    return replace(design.take(row), y=np.column_stack([1.0 - miss, miss, np.ones(len(row))]))


def mirrored_uniforms(rng: np.random.Generator, shape: tuple[int, ...], draws: int) -> Array:
    """Antithetic uniform draws along a new last axis: the second half is one less the first."""
    half = rng.uniform(1e-15, 1 - 1e-15, (*shape, (draws + 1) // 2))
    return np.concatenate([half, 1 - half], axis=-1)[..., :draws]


def positive_normal(mean: Array, uniform: Array) -> Array:
    """Draws of N(mean, 1) given that it is positive, by inversion."""
    if mean.min() > -30:
        return mean - special.ndtri(uniform * special.ndtr(mean))
    return mean - special.ndtri_exp(np.log(uniform) + special.log_ndtr(mean))


def linear_model(layout: Layout, params: Array, trials: Array) -> GaussianApproximation:
    """The factor of Henderson's equations for the latent variable. Its mean is zero."""
    return GaussianApproximation(
        layout, params, Sites(trials, trials * layout.design.fixed_part(params))
    )


def expectation(
    model: GaussianApproximation, latent: Array, weights: Array, drawn: Array | None = None
) -> Expectation:
    """The statistics, from (rows, draws) latent variables with (components, draws) weights.

    Given Y, u is normal, and its moments are taken in closed form (McCulloch 1994, equations 4
    and 5; Tan, Tian and Fang 2007, equations 12 and 13) unless it was `drawn` too.
    """
    layout, design = model.layout, model.design
    centred = latent - model.fixed[:, None]
    u = model.factor.solve(model.z_lambda_t @ centred) if drawn is None else drawn
    residual = (centred - model.z_lambda @ u) * weights[layout.row_component]
    effects, on_theta = moments(layout, u, weights), theta_score(layout, residual, u)
    if drawn is None:
        on_theta = on_theta - model.traces()
        pairs = zip(effects, model.effects(), strict=True)
        effects = [Effects(e.mean, e.covariance + given.covariance) for e, given in pairs]
    score = np.append(residual.sum(axis=1) @ design.x, on_theta)
    coefficients = model.coefficient_information(SiteDerivatives.none(design.n_rows))
    outers = outer_products(layout, u, weights, model.moments.rest if drawn is None else None)
    return Expectation.of(design, score, coefficients, model.weight, effects, outers)
