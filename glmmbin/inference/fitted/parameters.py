"""The estimates under the user's labels."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from glmmbin.covariance.spatial import CLOSEST_CORRELATION
from glmmbin.design import variance_components
from glmmbin.design.variance_components import Component
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.fitted.uncertainty import Estimated
from glmmbin.specification.model import Model

_RANGE_LIMITS = {
    0.0: "is zero, so the sites are independent and the data show no correlation with distance",
    np.inf: (
        "is infinite: the likelihood still rises where the farthest sites are correlated at "
        f"{CLOSEST_CORRELATION}, and the variance shown is that at this point"
    ),
}


def fixed_effects(fit: Fit) -> Estimated:
    rows = variance_components.coefficient_gradients(fit.design)[fit.design.beta]
    return fit.uncertainty.of(rows @ fit.estimate.params, rows)


def family_effects(fit: Fit) -> Estimated:
    """The parameters under `family_labels`, as they are shown; a vanished one at its limit."""
    design, model, blocks = fit.design, fit.model, fit.model.label_blocks
    rows = variance_components.coefficient_gradients(design)[design.phi]
    shown, gradient = model.family_values(rows @ fit.estimate.params), model.family_pattern @ rows
    gradient *= np.where([block.is_logged for block in blocks], shown, 1)[:, None]
    at_limit = (
        model.family_pattern @ variance_components.vanished(design, fit.estimate.covariance) != 0
    )
    gradient[at_limit] = np.nan
    limits = [block.predictor.limit for block in blocks]
    return fit.uncertainty.of(np.where(at_limit, limits, shown), gradient)


def component_effects(fit: Fit, components: list[Component]) -> Estimated:
    gradients = np.reshape([c.gradient for c in components], (len(components), fit.design.n_params))
    return fit.uncertainty.of([c.estimate for c in components], gradients)


def wald_table(found: Estimated, labels: list[str]) -> pd.DataFrame:
    """The columns of R's table of coefficients."""
    names = ["Estimate", "Std. Error", "z value", "Pr(>|z|)"]
    columns = found.estimate, found.se, found.statistic, found.p
    return pd.DataFrame(np.transpose(columns), pd.Index(labels, dtype=object), names)


def fixed_table(fit: Fit) -> pd.DataFrame:
    return wald_table(fixed_effects(fit), fit.model.fixed_labels)


def family_parameters(fit: Fit) -> pd.DataFrame:
    found, labels = family_effects(fit), pd.Index(fit.model.family_labels, dtype=object)
    return pd.DataFrame({"estimate": found.estimate, "se": found.se}, labels)


def _term_label(model: Model, component: Component) -> str:
    columns = model.term_labels[component.term].columns
    chosen = range(len(columns)) if component.kind == "range" else component.reported[1:3]
    return component.reported.label or ", ".join(columns[k] for k in dict.fromkeys(chosen))


def component_name(model: Model, component: Component) -> str:
    """A component's name, such as `sd((Intercept)|patient)` or `range(east, north)`."""
    labels = model.term_labels[component.term]
    rivals = [
        r for r in model.design.spatial_terms if model.term_labels[r.term].group == labels.group
    ]
    if component.kind == "range" and len(rivals) == 1:
        return f"range({labels.group})"
    return f"{component.kind}({_term_label(model, component)}|{labels.group})"


def component_table(fit: Fit) -> pd.DataFrame:
    design, model = fit.design, fit.model
    components = variance_components.components(design, fit.estimate.params)
    rows: list[tuple] = [
        (model.term_labels[c.term].group, _term_label(model, c), c.kind, c.estimate, se)
        for c, se in zip(components, component_effects(fit, components).se, strict=True)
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
    """Each group's covariance matrix, which is block-diagonal if it has several terms."""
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
    for block, value in zip(fit.model.label_blocks, family_effects(fit).estimate, strict=True):
        if value == block.predictor.limit:
            no_excess = f"{block.predictor.name} is infinite, so there is no overdispersion"
            found.append(
                "the residual variance is zero" if design.family.is_gaussian else no_excess
            )
    return found


def history(fit: Fit) -> pd.DataFrame:
    """One row an iteration: the stage, its measures, then every parameter."""
    design, model, steps = fit.design, fit.model, fit.estimate.history
    params = np.reshape([step.params for step in steps], (len(steps), design.n_params))
    unknown = np.isnan(params[:, design.beta]).any(axis=1)  # under REML, beta is not iterated
    coefficients = np.nan_to_num(params[:, : design.phi.stop]) @ design.basis.T
    coefficients[unknown, design.beta] = np.nan
    blocks = [coefficients[:, design.beta], model.family_values(coefficients[:, design.phi])]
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
