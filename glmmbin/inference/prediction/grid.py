"""Rows made up from a model's own columns, at which to evaluate it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmbin.errors import FitError, FormulaError, suggest
from glmmbin.formula.syntax import Node, parse
from glmmbin.formula.terms import Random, Term
from glmmbin.specification import encoding
from glmmbin.specification.design_matrix import as_factor
from glmmbin.specification.evaluate import columns_used
from glmmbin.specification.model import Model
from glmmbin.tables import Column, Factor, ModelRows, columns, matching
from glmmbin.tables.dates import Dates
from glmmbin.tables.levels import label

FEW_VALUES = 12  # a covariate with more needs at=, or its table would be unreadable


class Covariates:
    """The table's columns that a prediction of some kind reads, beside any `groups`'.

    The model's `offset=` is one of them, under its column's name or else as "offset".
    """

    def __init__(self, model: Model, kind: str, groups: Sequence[Random] = ()) -> None:
        self.model, self.kind, self.groups = model, kind, groups
        formula, seen = model.spec.formula, model.spec.frame
        nodes = encoding.needed(model, kind)
        nodes += [formula.variables[name] for random in groups for name in random.group]
        self.columns = {
            name: seen.table.converted[name] for name in columns_used(formula, seen.table, nodes)
        }
        self.offset: str | None = None
        if seen.given_offset is not None:
            self.offset = seen.offset_name or ("(offset)" if "offset" in self.columns else "offset")
            self.columns.setdefault(self.offset, seen.given_offset)
        self._aliases, self._factors = {name: name for name in self.columns}, set()
        self.stepped: set[str] = set()  # the columns from which a factor is made
        for text, node in formula.variables.items():
            if node not in nodes:
                continue
            used, value = self.within((text,)), seen.variables[text]
            if len(used) == 1 and used[0] in self.columns:
                self._aliases.setdefault(text, used[0])
                levels = len(value.used().levels) if isinstance(value, Factor) else 0
                if levels and len(self.distinct(used[0])) <= max(levels, FEW_VALUES):
                    self._factors.add(used[0])
            if isinstance(as_factor(value), Factor):
                self.stepped.update(used)

    def within(self, term: Term) -> list[str]:
        """The columns of a term."""
        formula, table = self.model.spec.formula, self.model.spec.frame.table
        return columns_used(formula, table, [formula.variables[name] for name in term])

    def resolve(self, names: Any, what: str) -> list[str]:
        if names is None:
            return []
        names = [names] if isinstance(names, str) or not np.iterable(names) else names
        for name in names:
            if not isinstance(name, str) or name not in self._aliases:
                hint = suggest(name, self.columns) if self.columns else "it has none"
                raise FitError(f"{what}: {name!r} is not among the model's covariates; {hint}")
        return list(dict.fromkeys(self._aliases[name] for name in names))

    def specified(self, specs: Any, what: str) -> tuple[list[str], list[str]]:
        """The columns before any bar and after it, also from R's `"~ a * b | c"` and `"a:b"`."""
        if not isinstance(specs, str) or specs in self._aliases:
            return self.resolve(specs, what), []
        try:
            tree = parse(specs)
        except FormulaError:
            return self.resolve(specs, what), []
        if tree.is_operator("~"):
            raise FitError(f'{what} takes no left side; write "~ {tree.args[1]}", then .contrast()')
        tree = tree.args[0] if tree.kind == "prefix" and tree.value == "~" else tree
        sides = [_crossed(side) for side in (tree.args if tree.is_operator("|") else [tree])]
        return self.resolve(sides[0], what), self.resolve(sides[1] if sides[1:] else [], what)

    def distinct(self, name: str) -> Column:
        column = self.columns[name]
        if isinstance(column, Factor):
            return replace(column, codes=np.unique(column.codes))
        return column[np.unique(np.asarray(column), return_index=True)[1]]

    def is_discrete(self, name: str) -> bool:
        """Is the column a factor? As in R's emmeans, one of just two numbers counts."""
        return (
            name in self._factors
            or isinstance(self.columns[name], Factor)
            or len(self.distinct(name)) == 2
        )

    def typical(self, name: str) -> Column:
        """The levels of a factor, or a covariate's mean over the rows as weights repeat them."""
        if self.is_discrete(name) or len(self.distinct(name)) == 1:
            return self.distinct(name)
        column, weights = self.columns[name], self.model.spec.frame.response.y[:, -1]
        return matching.respelt(column, np.array([np.average(np.asarray(column), weights=weights)]))

    def given(self, at: Any) -> dict[str, Column]:
        if not isinstance(at := {} if at is None else at, Mapping):
            raise FitError('at must be a dict from column to values, such as {"month": [0, 6]}')
        found = {}
        for asked, values in at.items():
            (name,) = self.resolve(asked, "at")
            series = pd.Series(values if np.ndim(values) else [values])
            if series.empty or columns.is_missing(series).any():
                raise FitError(f"at[{asked!r}] needs one or more values, none of them missing")
            found[name] = matching.respelt(self.columns[name], columns.convert(series, name))
        return found

    def encode(self, table: dict[str, Column]) -> encoding.PredictionRows:
        n = max(map(len, table.values()), default=1)
        offset = shown(table[self.offset]) if self.offset else None
        return encoding.encode(
            self.model, ModelRows(table, pd.RangeIndex(n)), self.kind, offset, self.groups
        )


def _crossed(node: Node) -> list[str]:
    """The names that `+`, `*` and `:` join. The number 1 stands for none."""
    node = node.unwrapped()
    if node.is_operator(":", "*", "/") or (node.kind == "sum" and "-" not in str(node.value)):
        return [name for arg in node.args for name in _crossed(arg)]
    return [] if str(node) == "1" else [str(node.value if node.kind == "name" else node)]


def shown(column: Column) -> np.ndarray:
    """A column's values as users know them."""
    if isinstance(column, Dates):
        return column.stamps()
    return column.values if isinstance(column, Factor) else column


def held_at(values: Mapping[str, Column]) -> list[str]:
    """A note that gives the one value of each column, if there are any."""

    def short(value: object) -> str:
        if isinstance(value, pd.Timestamp):
            return label(value.round("s", ambiguous=True) if value.microsecond else value)
        if isinstance(value, float) and value % 1:  # four digits, but never an exponent for a year
            return f"{value:.4g}" if abs(value) < 1e3 else f"{value:.1f}"
        return label(value)

    pairs = [f"{name} = {short(shown(column)[0])}" for name, column in values.items()]
    return [f"At {', '.join(pairs)}."] if pairs else []
