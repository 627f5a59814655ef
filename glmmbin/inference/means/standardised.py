"""Standardised means, with their differences and ratios (Muller and MacLehose 2014).

Each is the mean prediction for the fit's own rows, had they all one value of a column.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmmbin._arrays import Array, Index
from glmmbin.errors import FitError, suggest
from glmmbin.inference.means.averages import Averages
from glmmbin.inference.means.marginal_effects import ObservedRows
from glmmbin.inference.prediction import grid
from glmmbin.tables import Factor
from glmmbin.tables.levels import label


def _ratios(means: Averages, first: Index, second: Index, alpha: float) -> pd.DataFrame:
    shown = means.shown
    logs = shown.uncertainty.of(np.log(shown.estimate), shown.gradient / shown.estimate[:, None])
    frame = (logs[first] - logs[second]).table(None, alpha)
    frame[["estimate", "lower", "upper"]] = np.exp(frame[["estimate", "lower", "upper"]])
    return frame.assign(se=frame["se"] * frame["estimate"])


def _subgroups(rows: ObservedRows, by: Any) -> Iterator[tuple[tuple, Array]]:
    """The levels of each subgroup, and the weights that average its rows."""
    if by is None:
        yield (), rows.weights
        return
    table = rows.fit.model.spec.frame.table
    if not isinstance(by, str) or by not in table.converted:
        raise FitError(
            f"by: {by!r} is not among the model's columns; {suggest(by, table.converted)}"
        )
    made = Factor.of(table.converted[by]).used()
    if not isinstance(table.converted[by], Factor) and len(made.levels) > grid.FEW_VALUES:
        raise FitError(f"by: {by!r} is a covariate, and makes no subgroups; name a factor")
    for k, level in enumerate(made.levels):
        weights = rows.weights * (made.codes == k)
        yield (level,), weights / weights.sum()


def compare(
    rows: ObservedRows, variable: Any, values: Any, by: Any, ratios: bool | None
) -> pd.DataFrame:
    """The mean at each value, and each one's difference from the first, or ratio to it, or both."""
    covariates, outcomes, alpha = rows.covariates, rows.target.outcomes(rows.scale), rows.alpha
    if len(asked := covariates.resolve(variable, "compare")) != 1:
        raise FitError("compare takes one column; give a second in by=")
    (name,) = asked
    if values is None and not covariates.is_discrete(name):
        raise FitError(
            f"{name!r} is a covariate; choose its values, as in compare({name!r}, [0, 1])"
        )
    levels = covariates.distinct(name) if values is None else covariates.given({name: values})[name]
    names, each = [label(level) for level in grid.shown(levels)], max(len(outcomes), 1)
    if len(set(names)) < max(len(names), 2):
        raise FitError("compare needs two or more different values; the first is the reference")
    first = np.arange(each, each * len(names))
    signed, parts, keys = rows.target.family.support.low < 0 and not outcomes, [], []
    if ratios and signed:
        raise FitError("these means can be negative, so they have no ratios; leave ratios out")
    for key, weights in _subgroups(rows, by):
        means = rows.means(name, levels, weights)
        found = [("mean", names, means.table(alpha))]
        if not ratios:
            pairs = [f"{own} - {names[0]}" for own in names[1:]]
            found.append(("difference", pairs, means.compared(first, first % each, alpha)))
        if ratios is not False and not signed:
            pairs = [f"{own} / {names[0]}" for own in names[1:]]
            found.append(("ratio", pairs, _ratios(means, first, first % each, alpha)))
        for measure, labels, frame in found:
            parts.append(frame)
            keys += [
                (*key, measure, own, category) for own in labels for category in outcomes or [""]
            ]
    index = pd.MultiIndex.from_tuples(
        keys, names=[by] * (by is not None) + ["measure", name, "category"]
    )
    return pd.concat(parts).set_axis(index if outcomes else index.droplevel(-1))[parts[-1].columns]
