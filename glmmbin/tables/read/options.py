"""How a file is to be read, where looking at it cannot tell."""

import codecs
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from glmmbin.errors import DataError


def names(given: Any) -> tuple[str, ...]:
    """One name or several, as a sequence."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(map(str, given)) if several else () if given is None else (str(given),)


def _is_encoding(name: Any) -> bool:
    try:
        return bool("a".encode(codecs.lookup(name).name))
    except (LookupError, TypeError, ValueError):
        return False


_CHECKS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "sep": (lambda v: isinstance(v, str) and len(v) == 1 and v not in '"\r\n', "one character"),
    "decimal": (lambda v: v in (".", ","), '"." or ","'),
    "thousands": (lambda v: v in (".", ",", " ", "'"), '",", ".", " " or an apostrophe'),
    "encoding": (_is_encoding, 'a name such as "utf-8" or "cp1250"'),
    "skip": (lambda v: type(v) is int and v >= 0, "the number of lines above the header"),
    "sheet": (lambda v: type(v) in (int, str), "a sheet's name, or its position from 0"),
    "case": (lambda v: v in ("keep", "merge"), '"keep" or "merge"'),
}


@dataclass(frozen=True)
class Options:
    """The options of `read_table`. `labels` are columns that a fit has had as text."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skip: int | None = None
    sheet: str | int | None = None
    case: str | None = None
    na_values: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, (valid, wanted) in _CHECKS.items():
            if (value := getattr(self, name)) is not None and not valid(value):
                raise DataError(f"{name} must be {wanted}, not {value!r}")
        if self.decimal and self.decimal == self.thousands:
            raise DataError(f"{self.decimal!r} cannot mark both decimals and thousands; give one")

    @property
    def na_numbers(self) -> list[float]:
        numbers = pd.to_numeric(pd.Series(self.na_values, dtype=object), errors="coerce")
        return list(numbers.dropna())

    @property
    def decimal_mark(self) -> str | None:
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")
