"""A planned design, with more or fewer levels of one column."""

from typing import Any

import numpy as np
import pandas as pd

from glmmbin import specification
from glmmbin._arrays import Index
from glmmbin.errors import FitError, listing, suggest
from glmmbin.inference.fitted.update import refit_arguments
from glmmbin.specification import Model, encoding
from glmmbin.specification.evaluate import columns_used
from glmmbin.tables import Factor


def _columns(model: Model, variables: Any) -> list[str]:
    formula = model.spec.formula
    return columns_used(formula, model.spec.frame.table, [formula.variables[v] for v in variables])


def _groupings(model: Model) -> list[str]:
    """The columns whose levels are independent units."""
    randoms = model.spec.formula.random
    names = [r.sites.by if r.sites else () if r.kind else r.group for r in randoms]
    return _columns(model, [name for own in names for name in own])


def column_of(model: Model, along: Any) -> str:
    """The column whose levels are counted, once it is checked."""
    groupings = _groupings(model)
    covariates = _columns(model, encoding.covariates(model, "marginal"))
    units = [name for name in groupings if name not in covariates]
    if along is None and len(units) != 1:
        such = f", such as {listing(units)}" if units else ""
        raise FitError(f"sizes= counts the levels of one column; name it in along={such}")
    along, names = units[0] if along is None else along, model.spec.frame.table.names
    if not isinstance(along, str) or along not in names:
        raise FitError(f"along: the data have no column {along!r}; {suggest(along, names)}")
    others = _columns(model, model.spec.formula.variables)
    if along in covariates or (along in others and along not in groupings):
        raise FitError(
            f"the model reads the values of {along!r}, so its levels cannot be copied; give data= "
            "as a function from a size to a table"
        )
    return along


def _codes(model: Model, name: str) -> Index:
    table = model.spec.frame.table
    return Factor.of(table.column(name, np.arange(table.n_rows))).used().codes


def _is_within(inner: Index, outer: Index) -> bool:
    return bool((pd.Series(outer).groupby(inner).nunique() == 1).all())


def resized(model: Model, along: str, size: int) -> Model:
    """The model on `size` levels, which copy the design's in turn and keep its arms in proportion.

    A grouping that is nested in that column gets new levels in each copy.
    """
    seen, codes = model.spec.frame, _codes(model, along)
    first = np.unique(codes, return_index=True)[1]
    others = [_codes(model, name) for name in _columns(model, model.spec.formula.variables)]
    arms = [own[first] for own in others if _is_within(codes, own) and own.max() < codes.max()]
    arm = np.unique([np.zeros(len(first), int), *arms], axis=1, return_inverse=True)[1].ravel()
    turn = (pd.Series(arm).groupby(arm).cumcount().to_numpy() + 0.5) / np.bincount(arm)[arm]
    levels = np.argsort(turn, kind="stable")[np.arange(size) % len(first)]
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    rows = np.concatenate([members[level] for level in levels])
    copy = np.repeat(np.arange(size) // len(first), [len(members[level]) for level in levels])
    renamed = {
        name: own[rows] + copy * (own.max() + 1)
        for name in _groupings(model)
        if _is_within(own := _codes(model, name), codes)
    }
    arguments = refit_arguments(model.spec, model.spec.formula.text, False, {})
    for key in ("weights", "offset"):
        arguments[key] = None if arguments[key] is None else arguments[key][rows]
    table = seen.table.keep(rows, dict(renamed))
    spec = specification.specify(model.spec.formula.text, table, memory=seen.memory, **arguments)
    return specification.build(spec)
