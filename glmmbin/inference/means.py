"""Estimated marginal means (Searle, Speed and Milliken 1980), and average marginal effects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmbin._arrays import Array
from glmmbin.errors import DataError, FitError
from glmmbin.families.base import Own
from glmmbin.formula import encoder
from glmmbin.inference import grid, parameters, prediction, quantities
from glmmbin.inference.fit import Fit
from glmmbin.inference.prediction import Linear, Predictor
from glmmbin.tables import Column
from glmmbin.tables.columns import label


class Means(NamedTuple):
    frame: pd.DataFrame  # estimate, se, lower, upper
    covariance: Array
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


def marginal_means(
    fit: Fit, specs: Any, by: Any, at: Any, kind: str, scale: str, alpha: float
) -> Means:
    """The other factors are averaged with equal weights: on the link scale, as R's emmeans does,
    except for the probabilities of an ordinal response.
    """
    if kind == "conditional":
        raise FitError('means are "typical" or "marginal"; for a group\'s own, use predict()')
    prediction.check_options(fit, kind, scale, ("typical", "marginal"))
    z, covariates = quantities.critical(alpha), grid.Covariates(fit.problem, kind)
    compared, within = covariates.resolve(specs, "emmeans"), covariates.resolve(by, "by")
    compared = [name for name in compared if name not in within]
    if not compared:
        raise FitError("name a factor whose means are wanted, beside any in by=")
    axes = _axes(covariates, within + compared, at)
    keys = {name: axes[name] for name in within + compared}
    rows, count = (
        covariates.encode(grid.product(axes)),
        int(np.prod([len(k) for k in keys.values()])),
    )
    predictor, graded = Predictor(fit, rows, kind), bool(fit.design.n_thresholds)

    def mean(values: Array) -> Array:
        return values.reshape(count, len(values) // count, *values.shape[1:]).mean(axis=1)

    def values(params: Array) -> Array:
        eta, variance, own = linear = predictor.linear(params)
        if graded:  # the latent scale has its zero at the mean threshold
            return mean(predictor.on_scale(linear, scale)) - (scale == "link") * own.values.mean()
        averaged = Linear(mean(eta), mean(variance), Own(own.values, mean(own.log_scale)))
        return predictor.on_scale(averaged, scale)

    estimate, slopes = values(fit.estimate.params), prediction.jacobian(values, fit.estimate.params)
    averaged = rows._replace(aliased=mean(rows.aliased), offset=mean(rows.offset))
    # Probabilities are averaged cell by cell, so then every cell must be estimable.
    if graded and scale == "response":
        averaged = averaged._replace(aliased=mean(np.abs(rows.aliased)))
    prediction.warn_of_inestimable(averaged, "mean")
    estimate[~averaged.estimable], slopes[~averaged.estimable] = np.nan, np.nan
    se = prediction.standard_errors(fit, slopes)
    table = np.stack([estimate, se, *prediction.interval(fit, estimate, se, z, scale)], axis=-1)
    levels = {name: grid.shown(axis).tolist() for name, axis in keys.items()}
    if estimate.shape[1] > 1:
        levels["category"] = fit.problem.categories
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    index = index if len(levels) > 1 else index.get_level_values(0)
    frame = pd.DataFrame(table.reshape(-1, 4), index, ["estimate", "se", "lower", "upper"])
    slopes = slopes.reshape(len(frame), -1)
    others = {name: axis for name, axis in axes.items() if name not in keys}
    over = [name for name, axis in others.items() if len(axis) > 1]
    held = [f"{n} = {_short(grid.shown(axis)[0])}" for n, axis in others.items() if len(axis) == 1]
    notes = [f"Averaged over {', '.join(over)}."] * bool(over) + [f"At {', '.join(held)}."] * bool(
        held
    )
    return Means(frame, slopes @ fit.estimate.covariance @ slopes.T, compared, notes)


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else label(value)


def marginal_effects(fit: Fit, variables: Any, kind: str, scale: str, alpha: float) -> pd.DataFrame:
    """Each row's slope in a covariate, or its change from a factor's first level, averaged."""
    prediction.check_options(fit, kind, scale, ("conditional", "typical", "marginal"))
    problem, z = fit.problem, quantities.critical(alpha)
    covariates = grid.Covariates(problem, "typical" if kind == "typical" else "marginal")
    fitted, spec = encoder.fitted_rows(problem), problem.spec
    nodes = [spec.formula.variables[name] for term in spec.fixed.terms for name in term]
    everything = [str(n.value) for node in nodes for n in node.walk() if n.kind == "name"]
    names = covariates.resolve(everything if variables is None else variables, "variables")
    weights = problem.y[:, -1] * spec.family.totals(problem.y)[1]

    def average(name: str, column: Column) -> Array:
        """(outcomes, 1 + parameters): the mean prediction, and its slopes."""
        rows = covariates.encode(covariates.columns | {name: column}, spec.observed.given_offset)
        same_groups = [
            old._replace(z=new.z) for old, new in zip(fitted.terms, rows.terms, strict=False)
        ]
        predictor = Predictor(fit, rows._replace(terms=same_groups), kind, errors=True)
        prediction.warn_of_inestimable(rows, "row")

        def mean(params: Array) -> Array:
            return weights @ predictor.values(params, scale) / weights.sum()

        found = np.column_stack(
            [mean(fit.estimate.params), prediction.jacobian(mean, fit.estimate.params)]
        )
        return found if rows.estimable.all() else found * np.nan

    effects: dict[tuple[str, str], Array] = {}
    for name in names:
        column = covariates.columns[name]
        if covariates.is_discrete(name):
            levels = covariates.distinct(name)
            first, *others = (
                average(name, levels[np.full(problem.nobs, k)]) for k in range(len(levels))
            )
            texts = [label(level) for level in grid.shown(levels)]
            effects |= {
                (name, f"{t} - {texts[0]}"): o - first
                for t, o in zip(texts[1:], others, strict=True)
            }
            continue
        assert isinstance(column, np.ndarray)
        if name in covariates.stepped:
            raise FitError(
                f"{name!r} enters the model in steps, so it has no slope; name the other columns "
                "in variables=, and compare its values with emmeans(at=)"
            )
        h = 1e-4 * column.std()
        try:
            effects[name, "slope"] = (average(name, column + h) - average(name, column - h)) / (
                2 * h
            )
        except DataError:  # such as the root of a zero less h
            effects[name, "slope"] = (average(name, column + h) - average(name, column)) / h
    if not effects:
        raise FitError("the model has no fixed terms whose effects could be averaged")
    keys, stacked = list(effects), np.vstack(list(effects.values()))
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "contrast"])
    if len(stacked) > len(keys):
        triples = [(*key, category) for key in keys for category in problem.categories]
        index = pd.MultiIndex.from_tuples(triples, names=[*index.names, "category"])
    se = prediction.standard_errors(fit, stacked[:, 1:])
    return parameters.tested(index, stacked[:, 0], se, z)
