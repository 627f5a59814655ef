"""Every estimate of a fit under one name, with the intervals that follow from its error."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from glmmbin._arrays import Array
from glmmbin.design import variance_components
from glmmbin.errors import FitError, suggest
from glmmbin.inference.fitted import parameters
from glmmbin.inference.fitted.fit import Fit


class Quantity(NamedTuple):
    name: str
    kind: str  # "fixed", "threshold", "scale", "dispersion", "sd", "corr" or "range"
    estimate: float
    se: float
    weights: Array | None  # it, or a dispersion's log, is weights @ (beta, phi)
    component: variance_components.Component | None = None


def quantities(fit: Fit) -> list[Quantity]:
    model, design = fit.model, fit.design
    fixed, own = parameters.fixed_table(fit), parameters.family_parameters(fit)
    found = [
        Quantity(name, "fixed", row[0], row[1], weights)
        for name, row, weights in zip(fixed.index, fixed.to_numpy(), design.basis, strict=False)
    ]
    rows = model.family_pattern @ design.basis[design.phi]
    for k, (name, estimate, se) in enumerate(own.itertuples()):
        kind = "threshold" if k < len(model.categories) - 1 else "scale"
        kind = "dispersion" if design.family.dispersion else kind
        name = "sd(Residual)" if design.family.is_gaussian else name
        found.append(Quantity(name, kind, estimate, se, rows[k]))
    for c in variance_components.components(design, fit.estimate.params):
        se = float(np.sqrt(c.gradient @ fit.estimate.covariance @ c.gradient))
        found.append(Quantity(parameters.component_name(model, c), c.kind, c.estimate, se, None, c))
    return found


def estimates(fit: Fit) -> pd.Series:
    found = quantities(fit)
    return pd.Series([q.estimate for q in found], [q.name for q in found], float)


def chosen(fit: Fit, names: Any) -> list[Quantity]:
    """`names` is None for all, "fixed", "random", one name, or several."""
    found = quantities(fit)
    by_name = {q.name: q for q in found}
    if names is None:
        return found
    if isinstance(names, str) and names in ("fixed", "random") and names not in by_name:
        return [q for q in found if (q.kind == "fixed" if names == "fixed" else q.component)]
    names = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    for name in names:
        if not isinstance(name, str) or name not in by_name:
            raise FitError(f"the model has no parameter {name!r}; {suggest(name, by_name)}")
    return [by_name[name] for name in names]


def critical(alpha: Any) -> float:
    """The normal quantile of a two-sided interval."""
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise FitError(f"alpha must lie between 0 and 1, not {alpha!r}; 0.05 gives 95% intervals")
    return float(-ndtri(float(alpha) / 2))


def error_at_zero(fit: Fit, component: variance_components.Component) -> float:
    """Near zero the likelihood is a parabola in an sd, and this is its width."""
    design, (k, _, a, *_) = fit.design, component
    term, place = design.terms[k], design.term_params[k]
    steps = np.diag(np.sqrt(np.diag(fit.estimate.covariance)[place]))
    variance = sum(variance_components.covariance(term, step)[a, a] for step in steps)
    return float(np.sqrt(variance * variance_components.scale(design, k, fit.estimate.params)))


def wald(fit: Fit, quantity: Quantity, z: float) -> tuple[float, float]:
    """On the scale of the log for what is positive, and of Fisher's z for a correlation."""
    _, kind, estimate, se, _, component = quantity
    sides = np.array([-z, z])
    if kind in ("fixed", "threshold", "scale"):
        ends = estimate + sides * se
    elif kind == "sd" and component and not estimate:
        ends = np.array([0, z * error_at_zero(fit, component)])
    elif np.isnan(se):  # on a boundary, to which this is the limit
        ends = np.array([-1, 1] if kind == "corr" else [0, np.inf])
    elif kind == "corr":
        ends = np.tanh(np.arctanh(estimate) + sides * se / (1 - estimate**2))
    else:
        with np.errstate(over="ignore"):
            ends = estimate * np.exp(sides * se / estimate)
    return float(ends[0]), float(ends[1])
