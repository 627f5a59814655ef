"""From the linear predictor to the response, averaged over a normal effect."""

from collections.abc import Callable

import numpy as np

from glmmbin._arrays import CACHE_SIZE, Array, slices
from glmmbin.families import Family, LinkedFamily
from glmmbin.families.base import Own
from glmmbin.specification.encoding import PredictionRows
from glmmbin.specification.model import Model

REACH = 8.5  # sds; the rest of a normal distribution is below rounding


def own_parameters(model: Model, params: Array, rows: PredictionRows) -> Own:
    design, count = model.design, len(model.family_labels) - rows.scale.shape[1]
    values = model.family_pattern @ (design.basis @ params[: design.phi.stop])[design.phi]
    return Own(values[:count], rows.scale @ values[count:])


def fixed_part(model: Model, params: Array, rows: PredictionRows) -> Array:
    design = model.design
    return rows.offset + rows.x @ (design.basis[design.beta] @ params[: design.phi.stop])


def normal_rule(family: Family, sd: float, own: Own) -> tuple[Array, Array]:
    """The trapezoid rule, whose error falls exponentially once the step resolves the link.

    Gauss-Hermite nodes are too far apart for that when the sd is large.
    """
    if isinstance(family, LinkedFamily):
        step, top = min(0.5, 0.3 * np.exp(own.log_scale.min()) / max(sd, 1e-9)), REACH
    else:  # the square of a mean that grows as exp(eta) peaks 2 sds' sds out
        step, top = 0.5, REACH + 2 * sd * (not family.is_gaussian)
    count = min(int(np.ceil(top / step)), 2000)
    nodes = np.linspace(-top, top, 2 * count + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def average(
    family: Family, function: Callable[[Array, Own], Array], eta: Array, variance: Array, own: Own
) -> Array:
    """The mean of `function`, whose last two axes are rows and nodes, under N(eta, variance)."""
    if not variance.any():
        return function(eta[:, None], own)[..., 0]
    sd = np.sqrt(np.maximum(variance, 0))
    nodes, weights = normal_rule(family, float(np.nan_to_num(sd).max()), own)
    parts = [
        function(eta[rows, None] + sd[rows, None] * nodes, own.take(rows)) @ weights
        for rows in slices(len(eta), CACHE_SIZE // len(nodes))
    ]
    return np.concatenate(parts, axis=-1)


def expected(family: Family, eta: Array, variance: Array, own: Own) -> Array:
    """(rows, outcomes): the mean response, or the probability of each category."""
    if family.link_name == "probit":
        # The effect only widens the latent error (McCulloch 1994).
        log_scale = np.log(np.exp(2 * own.log_scale) + variance) / 2
        if family.reads != "grades":
            eta = eta * np.exp(-log_scale)
        return family.expected(eta[:, None], Own(own.values, log_scale))[..., 0].T
    return average(family, family.expected, eta, variance, own).T
