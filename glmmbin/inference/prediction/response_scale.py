"""From the linear predictors to the response, averaged over a normal effect."""

from collections.abc import Callable

import numpy as np

from glmmbin._arrays import CACHE_SIZE, Array, slices
from glmmbin.families import Family
from glmmbin.specification import Model
from glmmbin.specification.encoding import PredictionRows

MAX_HALF_GRID = 2000  # nodes on each side; it resolves a link under an sd of 70


def fixed_parts(model: Model, params: Array, rows: PredictionRows) -> tuple[Array, Array]:
    """The rows' eta at random effects of zero, and their extra predictors."""
    beta = model.design.basis[model.design.beta] @ params[model.design.coefficients]
    return rows.offset + rows.x @ beta, model.extra(params, rows.extra, len(rows.offset))


def normal_rule(family: Family, sd: float, extra: Array) -> tuple[Array, Array]:
    """The trapezoid rule, whose error falls exponentially once its step resolves the link.

    Gauss-Hermite nodes are too far apart for that when the sd is large.
    """
    step, reach = family.normal_grid(sd, extra)
    nodes = np.linspace(-reach, reach, 2 * min(int(np.ceil(reach / step)), MAX_HALF_GRID) + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def average(
    family: Family,
    function: Callable[[Array, Array], Array],
    eta: Array,
    variance: Array,
    extra: Array,
) -> Array:
    """The mean of `function`, whose last two axes are rows and nodes, under N(eta, variance)."""
    if not variance.any():
        return function(eta[:, None], extra)[..., 0]
    sd = np.sqrt(np.maximum(variance, 0))
    nodes, weights = normal_rule(family, float(np.nan_to_num(sd).max()), extra)
    parts = [
        function(eta[rows, None] + sd[rows, None] * nodes, extra[rows]) @ weights
        for rows in slices(len(eta), CACHE_SIZE // len(nodes))
    ]
    return np.concatenate(parts, axis=-1)


def expected(family: Family, eta: Array, variance: Array, extra: Array) -> Array:
    """The (rows, outcomes) mean response, or probability of each category."""
    if closed_form := family.marginalised(eta, variance, extra):
        (eta, extra), variance = closed_form, np.zeros(len(eta))
    return average(family, family.expected, eta, variance, extra).T
