"""The functions that a formula may call. There are no others.

Each takes evaluated arguments: columns, numbers, text, or the lists that `c()` makes. An
`ArgumentError` is shown to the user with the place of the call. A function that learns from the
data keeps what it learnt in `memory`, and so treats new rows as it did the fitted ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin.errors import listing, suggest
from glmmbin.tables import Factor
from glmmbin.tables.columns import label, numbers_in

Memory = dict[str, Any]


class ArgumentError(Exception):
    pass


class NotNumericError(ArgumentError):
    """Carries the factor, so that the evaluator can name the value and row at fault."""


class NotFiniteError(ArgumentError):
    """Carries the column, for the same reason."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """A variable with several columns."""

    values: Array
    suffixes: list[str]

    def __getitem__(self, rows: Index) -> "Matrix":
        return Matrix(self.values[rows], self.suffixes)


def numeric(value: Any) -> Array:
    if isinstance(value, Factor):
        raise NotNumericError(value)
    if isinstance(value, str | list | Matrix):
        raise ArgumentError("this needs a number or a column of numbers")
    return np.asarray(value, float)


def _column(value: Any) -> np.ndarray | Factor:
    if isinstance(value, Factor):
        return value
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise ArgumentError("the first argument must be a column")
    if not np.isfinite(value).all():
        raise NotFiniteError(value)
    return value


def factor(x: Any, levels: Any = None, ordered: Any = None) -> Factor:
    made = Factor.of(_column(x))
    made = replace(made, ordered=made.ordered if ordered is None else ordered is True)
    if levels is None:
        return made
    wanted = [label(level) for level in (levels if isinstance(levels, list) else [levels])]
    made = made.used()
    if left_out := [name for name in made.labels if name not in wanted]:
        raise ArgumentError(f"levels leaves out {listing(left_out)}; list every value")
    codes = np.array([wanted.index(name) for name in made.labels])[made.codes]
    return Factor(codes, np.array(wanted, object), made.ordered)


def ordered(x: Any, levels: Any = None) -> Factor:
    return factor(x, levels, True)


def relevel(x: Any, ref: Any, *, memory: Memory) -> Factor:
    names, first = factor(x).labels, label(ref)
    if first not in memory.setdefault("levels", names):
        raise ArgumentError(f"there is no level {first!r}; {suggest(first, names)}")
    return factor(x, [first, *(name for name in names if name != first)], False)


def as_numeric(x: Any) -> Array:
    """Labels are read as numbers; R would give their positions."""
    if not isinstance(x, Factor):
        return numeric(x)
    if np.isnan(values := numbers_in(x)[x.codes]).any():
        raise NotNumericError(x)
    return values


def log(x: Any, base: Any = np.e) -> Array:
    return np.log(numeric(x)) / np.log(numeric(base))


def scale(x: Any, center: Any = True, scale: Any = True, *, memory: Memory) -> Array:
    values = numeric(_column(x))
    memory.setdefault("mean", values.mean())
    values = values - (memory["mean"] if center is True else numeric(center))
    memory.setdefault("sd", np.sqrt(values @ values / (len(values) - 1)))
    if scale is True:
        return values / memory["sd"]
    return values if scale is False else values / numeric(scale)


def poly(x: Any, degree: Any = 1.0, raw: Any = False, *, memory: Memory) -> Matrix:
    from formulaic.transforms import poly as polynomials

    values = numeric(_column(x))
    most = memory.setdefault("most", min(len(np.unique(values)) - 1, 20))
    if not isinstance(degree, float) or not degree.is_integer() or not 1 <= degree <= most:
        raise ArgumentError(f"the degree must be a whole number from 1 to {most} for this column")
    if raw is not True:  # the basis is the same in any unit, and rounding is least in this one
        values = scale(values, memory=memory)
    state = memory.setdefault("recurrence", {})
    columns = np.asarray(polynomials(values, int(degree), raw=raw is True, _state=state))
    return Matrix(columns, [str(k + 1) for k in range(int(degree))] if degree > 1 else [""])


def ifelse(test: Any, yes: Any, no: Any) -> np.ndarray | Factor:
    chosen = numeric(_column(test)) != 0
    if not isinstance(yes, str | Factor) and not isinstance(no, str | Factor):
        return np.where(chosen, numeric(yes), numeric(no))
    return Factor.of(np.where(chosen, text(yes), text(no)).astype(object))


def text(value: Any) -> np.ndarray:
    """Labels, for comparing with text."""
    if isinstance(value, list | Matrix):
        raise ArgumentError("this needs one value or one column")
    if isinstance(value, Factor) or np.ndim(value):
        made = Factor.of(_column(value))
        return np.array(made.labels, object)[made.codes]
    return np.array(label(value[()] if isinstance(value, np.ndarray) else value), object)


def _elementwise(function: Callable[[Array], Any]) -> Callable[[Any], Any]:
    return lambda x: function(numeric(x))


def _statistic(function: Callable[[Array], Any]) -> Callable[..., Any]:
    return lambda x, *, memory: memory.setdefault("value", function(numeric(x)))


_MATHEMATICS: dict[str, Callable[..., Any]] = {
    **{
        name: _elementwise(getattr(np, name))
        for name in ("exp", "log2", "log10", "log1p", "sqrt", "abs", "sin", "cos", "floor")
    },
    "mean": _statistic(np.mean),
    "median": _statistic(np.median),
    "log": log,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **_MATHEMATICS,
    **{f"np.{name}": function for name, function in _MATHEMATICS.items()},
    "sd": _statistic(lambda x: x.std(ddof=1) if x.size > 1 else np.nan),
    "I": lambda x: x,
    "offset": _elementwise(lambda x: x),
    "c": lambda *values: list(values),
    "factor": factor,
    "as.factor": lambda x: factor(x),
    "C": lambda x: factor(x),
    "ordered": ordered,
    "relevel": relevel,
    "as.numeric": as_numeric,
    "scale": scale,
    "poly": poly,
    "ifelse": ifelse,
}
