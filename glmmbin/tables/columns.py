"""The three kinds of column that a model sees: numbers, booleans and factors."""

import datetime
import decimal
import numbers
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from glmmbin._arrays import Index, Mask
from glmmbin.errors import DataError

# How people write "no value" in a column of numbers.
_WORDS = "na n/a n.a. #n/a <na> nan null none missing . - -- ? \\n \u2013 \u2014"
MISSING_WORDS = frozenset(["", *_WORDS.split()])


def label(level: object) -> str:
    """A level as R prints it."""
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    if isinstance(level, float | np.floating):
        return f"{level:.15g}"
    return str(level)


def _alphabetical(names: np.ndarray) -> Index:
    """The order of distinct labels in most of R's locales: case only breaks ties, lower first."""
    folded, order = [name.casefold() for name in names], list(range(len(names)))
    if len(set(folded)) < len(folded):
        order.sort(key=lambda k: names[k].swapcase())
    order.sort(key=folded.__getitem__)
    return np.array(order, int)


class Contrasts(NamedTuple):
    matrix: np.ndarray  # (levels, levels - 1)
    suffixes: list[str]


@dataclass(frozen=True, eq=False)
class Factor:
    codes: Index
    levels: np.ndarray  # may hold levels that no row uses
    ordered: bool = False
    ranked: bool = False  # the order can grade a response, but asks for no polynomial contrasts
    from_text: bool = False  # nobody asked for a factor; the column just was not numbers
    contrasts: Callable[[list[str]], Contrasts] | None = None  # from the labels in use

    @staticmethod
    def of(values: "Column") -> "Factor":
        if isinstance(values, Factor):
            return replace(values, from_text=False)
        codes, levels = pd.factorize(values, sort=values.dtype != object)
        if values.dtype != object:
            return Factor(codes, levels)
        if set(map(type, levels)) != {str}:
            merged, levels = pd.factorize(np.array([label(level) for level in levels], object))
            codes = merged[codes]
        order = _alphabetical(levels)
        return Factor(np.argsort(order)[codes], levels[order])

    @property
    def labels(self) -> list[str]:
        return [label(level) for level in self.levels]

    @property
    def values(self) -> np.ndarray:
        return self.levels[self.codes]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Index) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def used(self) -> "Factor":
        """Without the levels that no row has."""
        present = np.bincount(self.codes, minlength=len(self.levels)) > 0
        return replace(
            self, codes=(np.cumsum(present) - 1)[self.codes], levels=self.levels[present]
        )


Column: TypeAlias = np.ndarray | Factor


def is_missing(series: pd.Series) -> Mask:
    """Blank text is missing too."""
    missing = series.isna().to_numpy(bool, copy=True)
    if types.is_float_dtype(series.dtype):  # nullable columns tell NaN from NA
        missing |= np.isnan(series.to_numpy(float, na_value=np.nan))
    elif isinstance(series.dtype, pd.StringDtype):
        missing |= series.str.strip().eq("").to_numpy(bool, na_value=True)
    elif types.is_string_dtype(series.dtype) or isinstance(series.dtype, pd.CategoricalDtype):
        blanks = [v for v in series.dropna().unique() if isinstance(v, str) and not v.strip()]
        missing |= series.isin(blanks).to_numpy(bool)
    return missing


def days(dates: pd.Series) -> np.ndarray:
    """Since 1970, as in R."""
    elapsed = pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")
    return np.asarray((elapsed / pd.Timedelta(days=1)).to_numpy(float))


def convert(series: pd.Series, name: str) -> Column:
    """A copy of a column that has no missing values."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = np.array(dtype.categories.to_numpy(), object)
        return Factor(series.cat.codes.to_numpy(int, copy=True), levels, bool(dtype.ordered))
    if types.is_bool_dtype(dtype):
        return series.to_numpy(bool, copy=True)
    if types.is_complex_dtype(dtype):
        raise DataError(f"column {name!r} holds complex numbers; give the real part")
    if types.is_integer_dtype(dtype):  # kept whole, since identifiers may have 18 digits
        return series.to_numpy(np.uint64 if dtype.kind == "u" else np.int64, copy=True)
    if types.is_numeric_dtype(dtype):
        return series.to_numpy(float, copy=True)
    values = series.to_numpy(object) if dtype.kind not in "mM" else None
    kinds = set() if values is None else set(map(type, values))

    def all_are(*wanted: type) -> bool:
        return bool(kinds) and all(issubclass(kind, wanted) for kind in kinds)

    if values is not None and all_are(bool, np.bool_):
        return values.astype(bool)
    if values is not None and all_are(numbers.Real, decimal.Decimal):
        if not all_are(numbers.Integral):
            return values.astype(float)
        if max(map(abs, values)) < 2**63:
            return values.astype(np.int64)
        return replace(Factor.of(values), from_text=True)  # only an identifier is so long
    if dtype.kind == "m" or all_are(datetime.timedelta):
        return (pd.to_timedelta(series) / pd.Timedelta(days=1)).to_numpy(float)
    if values is None or all_are(datetime.date):
        return days(series)
    return replace(Factor.of(values), from_text=True)


def plain(name: str) -> str:
    """A label without its case, spacing, final full stop and Unicode form."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def look_alikes(labels: Iterable[str]) -> list[str]:
    """Two labels that are the same when `plain`, if any."""
    seen: dict[str, str] = {}
    for name in labels:
        if (first := seen.setdefault(plain(name), name)) != name:
            return [first, name]
    return []


def numbers_in(factor: Factor) -> np.ndarray:
    """Each level as a number, or NaN."""
    return pd.to_numeric(pd.Series(factor.labels, dtype=object), errors="coerce").to_numpy(float)
