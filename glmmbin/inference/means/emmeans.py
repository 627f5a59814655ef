"""Estimated marginal means (Searle, Speed and Milliken 1980)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmbin._arrays import Array
from glmmbin.errors import FitError, listing
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.means import averages, transformed
from glmmbin.inference.means.averages import Averages
from glmmbin.inference.prediction import grid, predict, reference_grid
from glmmbin.inference.prediction.predict import RowPredictor
from glmmbin.inference.prediction.target import Linear, Target
from glmmbin.inference.uncertainty.base import normal_quantile
from glmmbin.tables import Column


class Means(NamedTuple):
    frame: pd.DataFrame  # estimate, se, lower, upper
    averages: Averages
    compared: list[str]  # the levels of the index within which contrasts are made
    notes: list[str]


def _axes(covariates: grid.Covariates, named: list[str], at: Any) -> dict[str, Column]:
    given, axes = covariates.given(at), {}
    for name in [*named, *(name for name in covariates.columns if name not in named)]:
        axes[name] = covariates.distinct(name) if name in named else covariates.typical(name)
        if (
            name not in given
            and len(axes[name]) > grid.FEW_VALUES
            and not covariates.is_discrete(name)
        ):
            raise FitError(
                f"{name!r} is a covariate; choose its values, as in at={{{name!r}: [0, 1]}}"
            )
    return axes | given


def _notes(
    covariates: grid.Covariates, axes: dict[str, Column], keys: list[str], nested: set[str]
) -> list[str]:
    """What was averaged over, and what was held."""
    others = {name: axis for name, axis in axes.items() if name not in keys}
    over = [name for name, axis in others.items() if len(axis) > 1]
    names = [f"{name} (nested)" if name in nested else name for name in over]
    notes = [f"Averaged over {', '.join(names)}."] if over else []
    notes += grid.held_at({name: axis for name, axis in others.items() if len(axis) == 1})
    terms = [set(covariates.within(term)) for term in covariates.model.spec.fixed.terms]
    crossed = [
        name
        for name in over
        if name not in nested and any(name in term and term & set(keys) - nested for term in terms)
    ]
    if crossed:
        notes.append(
            f"These means average over an interaction with {listing(crossed)}, which may hide "
            "differences; see by=."
        )
    return notes


def _back(fit: Fit, target: Target) -> Callable[[Array], Array]:
    if (found := transformed.transformation(fit.model.spec)) and not target.predictor:
        return found.inverse
    raise FitError(
        'scale="original" turns back a normal response that is written as a logarithm or a square '
        'root, such as log(y); use scale="response"'
    )


def marginal_means(
    fit: Fit, target: Target, specs: Any, by: Any, at: Any, kind: str, scale: str, alpha: float
) -> Means:
    """The means at each level of `specs`, with the other factors averaged with equal weights.

    As in R's emmeans that is on the link scale, except for what depends on several predictors.
    """
    if kind == "conditional":
        raise FitError('means are "typical" or "marginal"; for a group\'s own, use predict()')
    back = _back(fit, target) if scale == "original" else None
    predict.check_options(target, kind, "link" if back else scale, ("typical", "marginal"))
    normal_quantile(alpha)
    covariates = grid.Covariates(fit.model, kind)
    compared, within = covariates.resolve(specs, "emmeans"), covariates.resolve(by, "by")
    compared = [name for name in compared if name not in within]
    if not compared:
        raise FitError("name a factor whose means are wanted, beside any in by=")
    axes, family = _axes(covariates, within + compared, at), target.family
    by_cell, outcomes = (
        not back and scale != "link" and not target.is_of_eta(scale),
        [] if back else target.outcomes(scale),
    )
    graded = bool(outcomes) and scale == "response"
    cells = reference_grid.build(covariates, axes, within + compared, additive=not by_cell)
    rows, mean = covariates.encode(cells.table), cells.averaging.dot
    predictor = RowPredictor(fit, rows, kind, target=target)

    def values(params: Array) -> Array:
        linear = predictor.linear(params)
        if by_cell:
            means = mean(predictor.on_scale(linear, scale))
            return means if graded else family.to_link(means)
        averaged = Linear(*map(mean, linear))
        return predictor.on_scale(averaged, "link") - family.link_origin(averaged.extra)[:, None]

    if graded:
        found = averages.of_probabilities(fit, target, values)
    else:
        found = averages.of_link(fit, target, values, back or averages.inverse_link(family, scale))
    # Probabilities are averaged cell by cell, so then every cell must be estimable.
    aliased = mean(np.abs(rows.aliased) if by_cell else rows.aliased)
    averaged = rows._replace(aliased=aliased, offset=mean(rows.offset))
    predict.warn_of_inestimable(averaged, "mean")
    keys = pd.DataFrame({name: grid.shown(axis).tolist() for name, axis in cells.keys.items()})
    estimable = averaged.estimable
    if scale != "link":
        estimable &= abs(cells.averaging) @ ~predict.admitted(predictor, "cell") == 0
    found = found.only(np.repeat(estimable, len(found.shown.estimate) // len(keys)))
    if outcomes:
        keys = keys.merge(pd.DataFrame({0: outcomes}), "cross")
    names = [*cells.keys, "category"][: keys.shape[1]]
    index = pd.MultiIndex.from_frame(keys, names=names)
    index = index if len(names) > 1 else index.get_level_values(0)
    limits = found.limits(found.link.critical(alpha))
    table = np.column_stack([found.shown.estimate, found.shown.se, *limits])
    frame = pd.DataFrame(table, index, ["estimate", "se", "lower", "upper"])
    return Means(frame, found, compared, _notes(covariates, axes, within + compared, cells.nested))
