"""The estimates under the user's labels."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtr

from glmmbin._arrays import Array
from glmmbin.covariance.spatial import CLOSEST_CORRELATION
from glmmbin.design import variance_components
from glmmbin.inference.fitted.fit import Fit
from glmmbin.specification.model import Model

_RANGE_LIMITS = {
    0.0: "is zero, so the sites are independent and the data show no correlation with distance",
    np.inf: (
        "is infinite: the likelihood still rises where the farthest sites are correlated at "
        f"{CLOSEST_CORRELATION}, and the variance shown is that at this point"
    ),
}


class Coefficients(NamedTuple):
    values: Array
    covariance: Array


def _coefficients(fit: Fit, place: slice) -> Coefficients:
    size, rows = fit.design.phi.stop, fit.design.basis[place]
    return Coefficients(
        rows @ fit.estimate.params[:size], rows @ fit.estimate.covariance[:size, :size] @ rows.T
    )


def fixed_effects(fit: Fit) -> Coefficients:
    return _coefficients(fit, fit.design.beta)


def wald_table(estimate: pd.Series, se: pd.Series) -> pd.DataFrame:
    z = estimate / se
    return pd.DataFrame(
        {"Estimate": estimate, "Std. Error": se, "z value": z, "Pr(>|z|)": 2 * ndtr(-z.abs())}
    )


def tested(index: pd.Index, estimate: Array, se: Array, z: Array | float) -> pd.DataFrame:
    """Each estimate with its interval of `z` standard errors, and its test against zero."""
    with np.errstate(all="ignore"):
        ratio = estimate / se
    columns = estimate, se, estimate - z * se, estimate + z * se, ratio, 2 * ndtr(-np.abs(ratio))
    return pd.DataFrame(
        np.transpose(columns), index, ["estimate", "se", "lower", "upper", "z", "p"]
    )


def fixed_table(fit: Fit) -> pd.DataFrame:
    values, covariance = fixed_effects(fit)
    labels = pd.Index(fit.model.fixed_labels, dtype=object)
    return wald_table(pd.Series(values, labels), pd.Series(np.sqrt(np.diag(covariance)), labels))


def family_parameters(fit: Fit) -> pd.DataFrame:
    phi, pattern = _coefficients(fit, fit.design.phi), fit.model.family_pattern
    estimate, se = pattern @ phi.values, np.sqrt(np.diag(pattern @ phi.covariance @ pattern.T))
    family = fit.design.family
    if family.dispersion:
        vanished = variance_components.has_vanished(fit.design, fit.estimate.covariance)
        estimate = np.array([family.no_dispersion]) if vanished else np.exp(estimate)
        se = se * (np.nan if vanished else estimate)
    return pd.DataFrame(
        {"estimate": estimate, "se": se}, index=pd.Index(fit.model.family_labels, dtype=object)
    )


def _term_label(model: Model, component: variance_components.Component) -> str:
    columns = model.term_labels[component.term].columns
    chosen = range(len(columns)) if component.kind == "range" else component[2:4]
    return ", ".join(columns[k] for k in dict.fromkeys(chosen))


def component_name(model: Model, component: variance_components.Component) -> str:
    """Such as `sd((Intercept)|patient)` or `range(east, north)`."""
    labels = model.term_labels[component.term]
    rivals = [
        r for r in model.design.spatial_terms if model.term_labels[r.term].group == labels.group
    ]
    if component.kind == "range" and len(rivals) == 1:
        return f"range({labels.group})"
    return f"{component.kind}({_term_label(model, component)}|{labels.group})"


def component_table(fit: Fit) -> pd.DataFrame:
    design, model, estimate = fit.design, fit.model, fit.estimate
    rows: list[tuple] = [
        (
            model.term_labels[c.term].group,
            _term_label(model, c),
            c.kind,
            c.estimate,
            np.sqrt(c.gradient @ estimate.covariance @ c.gradient),
        )
        for c in variance_components.components(design, estimate.params)
    ]
    if design.family.is_gaussian:
        rows.append(("Residual", "", "sd", *family_parameters(fit).iloc[0]))
    frame = pd.DataFrame(rows, columns=["group", "term", "kind", "estimate", "se"])
    return frame.astype({"estimate": float, "se": float})


def _by_group(fit: Fit) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for k, labels in enumerate(fit.model.term_labels):
        groups.setdefault(labels.group, []).append(k)
    return groups


def _columns(fit: Fit, terms: list[int]) -> list[str]:
    return [name for k in terms for name in fit.model.term_labels[k].columns]


def covariance_matrices(fit: Fit) -> dict[str, pd.DataFrame]:
    """Terms with the same grouping share one block-diagonal matrix."""
    matrices = fit.covariances
    return {
        group: pd.DataFrame(block_diag(*(matrices[k] for k in terms)), *[_columns(fit, terms)] * 2)
        for group, terms in _by_group(fit).items()
    }


def random_effects(fit: Fit) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """The posterior means and sds: for each group, a frame of levels by effects."""
    design, means, sds = fit.design, {}, {}
    factors = [
        t.basis @ f for t, f in zip(design.terms, design.factors(fit.estimate.params), strict=True)
    ]
    for group, terms in _by_group(fit).items():
        with fit.model.spec.frame.rules.in_force():
            index, order = fit.model.term_labels[terms[0]].levels()
        pairs = [(factors[k], fit.estimate.effects[k]) for k in terms]
        mean = np.hstack([u.mean @ f.T for f, u in pairs])
        variance = np.hstack([np.einsum("ab,gbc,ac->ga", f, u.covariance, f) for f, u in pairs])
        means[group] = pd.DataFrame(mean[order], index, _columns(fit, terms))
        sds[group] = pd.DataFrame(
            np.sqrt(np.maximum(variance, 0))[order], index, _columns(fit, terms)
        )
    return means, sds


def boundaries(fit: Fit) -> list[str]:
    """What lies on the edge of the parameter space, in words."""
    design, found = fit.design, []
    for term, place, labels in zip(
        design.terms, design.term_params, fit.model.term_labels, strict=True
    ):
        theta = fit.estimate.params[place]
        rank, size = variance_components.rank(term, theta), term.structure.size
        sds = np.diag(variance_components.covariance(term, theta))
        zero = [name for name, sd in zip(labels.columns, sds, strict=True) if sd == 0]
        if zero:
            found.append(f"the variance of {', '.join(zero)} for {labels.group} is zero")
        if rank < size - len(zero) and size == 2:
            found.append(f"the effects for {labels.group} are perfectly correlated")
        elif rank < size - len(zero):
            found.append(
                f"the covariance matrix for {labels.group} is singular, with rank {rank} of {size}"
            )
    for component in variance_components.components(design, fit.estimate.params):
        if component.kind == "range" and component.estimate in _RANGE_LIMITS:
            group = fit.model.term_labels[component.term].group
            found.append(f"the range for {group} {_RANGE_LIMITS[component.estimate]}")
    family = design.family
    if family.dispersion and family_parameters(fit)["estimate"].iloc[0] == family.no_dispersion:
        overdispersion = f"{family.dispersion} is infinite, so there is no overdispersion"
        found.append("the residual variance is zero" if family.is_gaussian else overdispersion)
    return found


def history(fit: Fit) -> pd.DataFrame:
    """One row an iteration: the stage, its measures, then every parameter."""
    design, model, steps = fit.design, fit.model, fit.estimate.history
    params = np.reshape([step.params for step in steps], (len(steps), design.n_params))
    unknown = np.isnan(params[:, design.beta]).any(axis=1)  # under REML, beta is not iterated
    coefficients = np.nan_to_num(params[:, : design.phi.stop]) @ design.basis.T
    coefficients[unknown, design.beta] = np.nan
    own = coefficients[:, design.phi] @ model.family_pattern.T
    blocks = [coefficients[:, design.beta], np.exp(own) if design.family.dispersion else own]
    names = [*model.fixed_labels, *model.family_labels]
    shown = [c.kind != "corr" for c in variance_components.components(design, fit.estimate.params)]
    paths = [[c.estimate for c in variance_components.components(design, step)] for step in params]
    blocks.append(np.reshape(paths, (len(steps), len(shown)))[:, shown])
    final = variance_components.components(design, fit.estimate.params)
    names += [component_name(model, c) for c in final if c.kind != "corr"]
    measures = pd.DataFrame(
        [(s.stage, s.llf + fit.log_jacobian, s.size, s.draws) for s in steps],
        columns=["stage", "llf", "step", "draws"],
    )
    frame = pd.concat([measures, pd.DataFrame(np.hstack(blocks), columns=names)], axis=1)
    return frame.rename_axis("iteration")
