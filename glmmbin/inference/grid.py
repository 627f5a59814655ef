"""Rows made up from a model's own columns, at which to evaluate it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmbin.errors import FitError, listing, suggest
from glmmbin.formula import encoder
from glmmbin.formula.frame import columns_used
from glmmbin.formula.matrix import as_factor
from glmmbin.formula.problem import Problem
from glmmbin.formula.terms import Random
from glmmbin.tables import Column, Factor, Kept, columns

MOST_CELLS, FEW_VALUES = 200_000, 12


class Covariates:
    """The table's columns that a prediction of some kind reads, beside any `groups`'."""

    def __init__(self, problem: Problem, kind: str, groups: Sequence[Random] = ()) -> None:
        self.problem, self.kind, self.groups = problem, kind, groups
        formula, table = problem.spec.formula, problem.spec.observed.table
        nodes = encoder.needed(problem, kind)
        nodes += [formula.variables[name] for random in groups for name in random.group]
        self.columns = {name: table.converted[name] for name in columns_used(formula, table, nodes)}
        self._aliases, self._factors = {name: name for name in self.columns}, set()
        self.stepped: set[str] = set()  # the columns from which a factor is made
        for text, node in formula.variables.items():
            if node not in nodes:
                continue
            used, value = (
                columns_used(formula, table, [node]),
                problem.spec.observed.variables[text],
            )
            if len(used) == 1 and used[0] in self.columns:
                self._aliases.setdefault(text, used[0])
                levels = len(value.used().levels) if isinstance(value, Factor) else 0
                if levels and len(self.distinct(used[0])) <= max(levels, FEW_VALUES):
                    self._factors.add(used[0])
            if isinstance(as_factor(value), Factor):
                self.stepped.update(used)

    def resolve(self, names: Any, what: str) -> list[str]:
        names = (
            []
            if names is None
            else [names]
            if isinstance(names, str) or not np.iterable(names)
            else names
        )
        for name in names:
            if not isinstance(name, str) or name not in self._aliases:
                hint = suggest(name, self.columns) if self.columns else "it has none"
                raise FitError(f"{what}: {name!r} is not among the model's covariates; {hint}")
        return list(dict.fromkeys(self._aliases[name] for name in names))

    def distinct(self, name: str) -> Column:
        column = self.columns[name]
        return (
            replace(column, codes=np.unique(column.codes))
            if isinstance(column, Factor)
            else np.unique(column)
        )

    def is_discrete(self, name: str) -> bool:
        """As in R's emmeans, a column of two numbers counts."""
        return (
            name in self._factors
            or isinstance(self.columns[name], Factor)
            or len(self.distinct(name)) == 2
        )

    def typical(self, name: str) -> Column:
        """The levels of a factor, or the mean of a covariate."""
        if self.is_discrete(name):
            return self.distinct(name)
        return np.array([shown(self.columns[name]).mean()])

    def given(self, at: Any) -> dict[str, Column]:
        if not isinstance(at := {} if at is None else at, Mapping):
            raise FitError('at must be a dict from column to values, such as {"month": [0, 6]}')
        found = {}
        for asked, values in at.items():
            (name,) = self.resolve(asked, "at")
            series = pd.Series(values if np.ndim(values) else [values])
            if series.empty or columns.is_missing(series).any():
                raise FitError(f"at[{asked!r}] needs one or more values, none of them missing")
            found[name] = columns.convert(series, name)
        return found

    def encode(self, table: dict[str, Column], offset: Any = None) -> encoder.Rows:
        n = max(map(len, table.values()), default=1 if offset is None else len(offset))
        given = self.problem.spec.observed.given_offset
        if offset is None and given is not None:
            offset = np.full(n, given.mean())
        return encoder.encode(
            self.problem, Kept(table, pd.RangeIndex(n)), self.kind, offset, self.groups
        )


def product(axes: dict[str, Column]) -> dict[str, Column]:
    """Every combination, with the last axis changing fastest."""
    sizes = [len(axis) for axis in axes.values()]
    if np.prod(sizes, dtype=float) > MOST_CELLS:
        raise FitError(
            f"the combinations of {listing(axes)} are over {MOST_CELLS:,}; choose fewer with at="
        )
    places = np.indices(sizes).reshape(len(sizes), int(np.prod(sizes)))
    return {name: axis[place] for (name, axis), place in zip(axes.items(), places, strict=True)}


def shown(column: Column) -> np.ndarray:
    return column.values if isinstance(column, Factor) else column
