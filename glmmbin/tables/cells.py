"""A column of a file's cells as numbers, booleans or labels."""

import re
import unicodedata
from collections import defaultdict
from functools import cached_property

import numpy as np
import pandas as pd

from glmmbin.tables.columns import MISSING_WORDS, Factor
from glmmbin.tables.levels import look_alikes, plain
from glmmbin.tables.options import Options

# Among labels, "none", "null" or "-" may well be one.
MISSING_LABELS = frozenset(
    ["", "NA", "N/A", "n/a", "n.a.", "N.A.", "#N/A", "<NA>", "NaN", "nan", "NULL", r"\N", "."]
)
_TRUTH = {"true": True, "false": False}
_INVISIBLE = re.compile("[\u200b\u200e\u200f\ufeff]")
_PLAIN = re.compile(r"[-+.\deE\n]*", re.ASCII)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|[1-9]\d?(?:{thousands}\d\d)+,\d{{3}}"
    )
    number = rf"(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{number}|[iI]nf)", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", r"\.")}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(f"{other} '\u2019"))
    for mark, other in (".,", ",.")
}


def _cleaned(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    visible = _INVISIBLE.sub("", unicodedata.normalize("NFC", cell))
    return re.sub("[\xa0\u2009\u202f]", " ", visible).strip()


class Cells:
    def __init__(self, name: str, cells: np.ndarray, options: Options) -> None:
        self.name, self.options = name, options
        self.codes, distinct = pd.factorize(cells)
        self.words = [_cleaned(cell) for cell in distinct]
        absent = set(options.na_values)
        self.given = [
            w for w in self.words if w not in absent and w.casefold() not in MISSING_WORDS
        ]

    @cached_property
    def readings(self) -> dict[str, np.ndarray]:
        """The `given` words as numbers, under each decimal mark that makes numbers of them all."""
        if self.name in self.options.text + self.options.labels:
            return {}
        joined, asked = "\n".join(self.given), self.options.decimal_mark
        marks = [asked] if asked else [".", ","]
        if "." in marks and _PLAIN.fullmatch(joined):  # the usual case, in a tenth of the time
            try:
                found = {".": np.array(self.given, object).astype(float)}
            except ValueError:
                found = {}
            if found:
                return found | self._under([] if asked or "." not in joined else [","])
        return self._under(marks if "." in joined or "," in joined else marks[:1])

    def _under(self, marks: list[str]) -> dict[str, np.ndarray]:
        return {
            mark: np.array([float(word.translate(_TO_PLAIN[mark])) for word in self.given])
            for mark in marks
            if all(map(_PATTERNS[mark].fullmatch, self.given))
        }

    def first_with(self, marks: str) -> str | None:
        return next((word for word in self.given if any(mark in word for mark in marks)), None)

    def row_of(self, word: str) -> int:
        return int(np.argmax(self.codes == self.words.index(word)))

    def numbers(self, mark: str) -> np.ndarray | None:
        """None for identifiers that numbers would merge, such as 007 and 7."""
        values = self.readings[mark]
        known = dict(zip(self.given, values, strict=True))
        if self.options.na_values:  # -99 also stands for -99.0
            absent = pd.to_numeric(pd.Series(self.options.na_values), errors="coerce").to_numpy(
                float
            )
            known = {word: value for word, value in known.items() if value not in absent}
        whole = [value for word, value in known.items() if word.isdigit()]
        if len(set(whole)) < len(whole) or max(whole, default=0) >= 2**53:
            return None
        column = np.array([known.get(word, np.nan) for word in self.words])
        integers = np.isfinite(column).all() and all(w.lstrip("+-").isdigit() for w in self.words)
        return (column.astype(np.int64) if integers and np.abs(column).max() < 2**53 else column)[
            self.codes
        ]

    def others(self) -> np.ndarray | pd.Categorical:
        """Booleans, or else labels."""
        options, as_written = self.options, self.name in self.options.text
        free = not as_written and self.name not in options.labels
        if free and self.given and all(word.casefold() in _TRUTH for word in self.given):
            truths = [_TRUTH.get(word.casefold()) for word in self.words]
            return np.array(truths, object if None in truths else bool)[self.codes]
        absent = {"", *options.na_values, *(() if as_written else MISSING_LABELS)}
        if self.readings:  # identifiers, among which "-" is no label
            absent |= set(self.words) - set(self.given)
        labels = [None if word in absent else word for word in self.words]
        if options.case == "merge":
            labels = self._merged(labels)
        values = np.array(labels, object)[self.codes]
        if options.case == "keep" and look_alikes(filter(None, labels)):
            levels = Factor.of(np.array([*filter(None, labels)], object)).levels
            return pd.Categorical(values, levels)  # which a model takes as it stands
        return values

    def _merged(self, labels: list[str | None]) -> list[str | None]:
        """Each label in the commonest of its spellings."""
        totals: dict[str, int] = defaultdict(int)
        for label, size in zip(labels, np.bincount(self.codes), strict=True):
            totals[label or ""] += size
        commonest = {plain(label): label for label in sorted(totals, key=lambda n: (totals[n], n))}
        return [label and commonest[plain(label)] for label in labels]
