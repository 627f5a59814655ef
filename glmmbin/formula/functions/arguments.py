"""The values that a formula's functions take: columns, numbers, text, and the lists of `c()`.

An `ArgumentError` is shown to the user with the place of the call.
"""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from glmmbin._arrays import Array, Index, Mask
from glmmbin.tables import Factor, matching
from glmmbin.tables.dates import Dates
from glmmbin.tables.levels import label

Memory = dict[str, Any]

MAX_VALUES = 10_000  # in a list


class ArgumentError(Exception):
    pass


class NotNumericError(ArgumentError):
    """Text where numbers are needed. It carries the factor, for the message to name the row."""


class NotFiniteError(ArgumentError):
    """A value that is not finite. It carries the column, for the same reason."""


class RowsError(ArgumentError):
    """Some rows of the first argument are `what`."""

    def __init__(self, bad: Mask, values: np.ndarray, what: str, remedy: str) -> None:
        self.bad, self.values, self.what, self.remedy = bad, values, what, remedy


@dataclass(frozen=True, eq=False)
class Matrix:
    """A variable with several columns."""

    values: Array
    suffixes: list[str]

    @staticmethod
    def numbered(values: Array) -> "Matrix":
        """A matrix with its columns numbered. As in R, a single column has no suffix."""
        count = values.shape[1]
        return Matrix(values, [str(k + 1) for k in range(count)] if count > 1 else [""])

    def __getitem__(self, rows: Index) -> "Matrix":
        return Matrix(self.values[rows], self.suffixes)


def numeric(value: Any) -> Array:
    if isinstance(value, Factor):
        raise NotNumericError(value)
    if not isinstance(value, np.ndarray | np.generic | float | int):
        raise ArgumentError("this needs a number or a column of numbers")
    return np.asarray(value, float)


def column(value: Any) -> np.ndarray | Factor:
    if isinstance(value, Factor):
        return value
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise ArgumentError("the first argument must be a column")
    if not np.isfinite(value).all():
        raise NotFiniteError(value)
    return value


def listed(value: Any) -> list[Any]:
    """One constant or several, as a sequence."""
    values = value if isinstance(value, list) else [value]
    values = [v[()] if isinstance(v, np.ndarray) and not v.ndim else v for v in values]
    if not all(isinstance(v, str | float | int | np.generic) for v in values):
        raise ArgumentError("this needs constants, as in c(1, 2), and not a column")
    return values


def spelt(constants: Any, values: Any) -> list[str]:
    """The labels of constants that name some of a column's values. A date may go by its days."""
    given = listed(constants)
    names = [label(constant) for constant in given]
    if isinstance(values, Dates | Factor) and isinstance(
        (made := Factor.of(values)).levels[0], date
    ):
        found = matching.positions(made.levels, given)
        return [
            label(made.levels[k]) if k >= 0 else name for k, name in zip(found, names, strict=True)
        ]
    return names


def vector(value: Any, name: str) -> Array:
    values = listed(value)
    if not values or any(isinstance(v, str) or np.isnan(v) for v in values):
        raise ArgumentError(f"{name} must be numbers, as in c(1, 2)")
    return np.array(values, float)


def whole(value: Any, name: str, low: int, high: int) -> int:
    if not isinstance(value, float) or not value.is_integer() or not low <= value <= high:
        raise ArgumentError(f"{name} must be a whole number from {low} to {high} for this column")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise ArgumentError(f"{name} must be TRUE or FALSE")
    return value


def text(value: Any) -> np.ndarray:
    """A value's labels, for comparing with text."""
    if isinstance(value, Factor) or (isinstance(value, np.ndarray) and value.ndim):
        made = Factor.of(column(value))
        return np.array(made.labels, object)[made.codes]
    if isinstance(value, list | Matrix):
        raise ArgumentError("this needs one value or one column")
    return np.array(label(listed(value)[0]), object)
