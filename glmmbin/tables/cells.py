"""A column of a file's cells as numbers, booleans or labels."""

import re
import unicodedata
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmmbin._arrays import Array, Mask
from glmmbin.tables.columns import MISSING_WORDS, Factor
from glmmbin.tables.levels import look_alikes, plain
from glmmbin.tables.options import Options

# Among labels, "none", "null" or "-" may well be one.
MISSING_LABELS = frozenset(
    ["", "NA", "N/A", "n/a", "n.a.", "N.A.", "#N/A", "<NA>", "NaN", "nan", "NULL", r"\N", "."]
)
_TRUTH = {"true": True, "false": False}
_INVISIBLE = re.compile("[\u200b\u200e\u200f\ufeff]")
SAMPLE = 200  # cells, which rule out most readings of a column at once
EXACT = 2**53  # a float holds every whole number below this


def _pattern(decimal: str, thousands: str) -> str:
    mark = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '{chr(0x2019)}]\d{{3}})+|[1-9]\d?(?:{thousands}\d\d)+,\d{{3}}"
    number = rf"(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
    return rf"^[-+{chr(0x2212)}]?(?:{number}|[iI]nf)$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", r"\.")}


def _cleaned(cell: str) -> str:
    visible = _INVISIBLE.sub("", unicodedata.normalize("NFC", cell))
    return re.sub("[\xa0\u2009\u202f]", " ", visible).strip()


def _all(flags: Any) -> bool:
    return pc.all(flags).as_py() is not False


def _floats(words: Any) -> Array | None:
    """The words as numbers, if they are all written as Python writes them."""
    try:
        return words.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _under(words: Any, mark: str) -> Array | None:
    """The words as numbers with that decimal mark, if they all are."""
    if not _all(pc.match_substring_regex(words[:SAMPLE], _PATTERNS[mark])):
        return None
    if mark == "." and (found := _floats(words)) is not None:
        return found
    if not _all(pc.match_substring_regex(words, _PATTERNS[mark])):
        return None
    other = "," if mark == "." else "."
    for old, new in {other: "", " ": "", "'": "", "\u2019": "", "\u2212": "-", mark: "."}.items():
        words = pc.replace_substring(words, old, new)
    return _floats(words)


class Cells:
    """`typed` holds the cells that a workbook stores as numbers, which no mark can change."""

    def __init__(self, name: str, words: Any, typed: Array | None, options: Options) -> None:
        self.name, self.options = name, options
        if not _all(pc.string_is_ascii(words)):
            coded = words.dictionary_encode()
            words = pa.array(map(_cleaned, coded.dictionary.to_pylist()), pa.string()).take(
                coded.indices
            )
        self.words = words
        self._typed = np.full(len(words), np.nan) if typed is None else typed
        short = np.flatnonzero(pc.binary_length(words).to_numpy() <= max(map(len, MISSING_WORDS)))
        self.present: Mask = np.ones(len(words), bool)
        self.present[short] = pc.invert(
            pc.is_in(pc.ascii_lower(words.take(short)), pa.array(MISSING_WORDS))
        )
        if options.na_values:
            self.present &= ~np.asarray(pc.is_in(words, pa.array(options.na_values)))
        self._written = self.present & np.isnan(self._typed)
        self.given = words if self._written.all() else words.filter(self._written)

    @cached_property
    def readings(self) -> dict[str, Array]:
        """The `given` words as numbers, under each decimal mark that makes numbers of them all."""
        if self.name in self.options.text + self.options.labels:
            return {}
        asked = self.options.decimal_mark
        marks = [asked] if asked else [".", ","] if self.first_with(".,") else ["."]
        found = {mark: _under(self.given, mark) for mark in marks}
        return {mark: values for mark, values in found.items() if values is not None}

    def first_with(self, marks: str) -> str | None:
        """The first of the `given` words that holds one of the marks."""
        for words in (self.given[:SAMPLE], self.given):
            for mark in marks:
                if (place := pc.index(pc.match_substring(words, mark), True).as_py()) >= 0:
                    return str(words[place].as_py())
        return None

    def row_of(self, word: str) -> int:
        return int(np.argmax(np.asarray(pc.equal(self.words, word)) & self._written))

    def numbers(self, mark: str) -> np.ndarray | None:
        """None for identifiers that numbers would merge, such as 007 and 7."""
        column = np.where(self.present, self._typed, np.nan)
        column[self._written] = self.readings[mark]
        column[np.isin(column, self.options.na_numbers)] = np.nan  # -99 also stands for -99.0
        whole = np.asarray(pc.ascii_is_decimal(self.words)) & ~np.isnan(column)
        if column.max(initial=0, where=whole) >= EXACT:
            return None
        padded = (
            whole
            & np.asarray(pc.starts_with(self.words, "0"))
            & (pc.binary_length(self.words).to_numpy() > 1)
        )
        if padded.any() and len(self.words.filter(whole).unique()) > len(pd.unique(column[whole])):
            return None
        integers = np.abs(column).max() < EXACT and (
            whole.all()
            or (
                not (column[:SAMPLE] % 1).any()
                and _all(pc.ascii_is_decimal(pc.ascii_ltrim(self.words, "+-")))
            )
        )
        return column.astype(np.int64) if integers else column

    def others(self) -> tuple[Any, list[str]]:
        """Booleans, or else labels; and two of those that look alike, unless an option settles that."""
        options, as_written = self.options, self.name in self.options.text
        coded = self.words.dictionary_encode()
        words, codes = coded.dictionary, coded.indices.to_numpy()
        present = np.zeros(len(words), bool)
        present[codes] = self.present
        free = not as_written and self.name not in options.labels
        lower = pc.ascii_lower(words)
        if free and present.any() and _all(pc.is_in(lower.filter(present), pa.array(_TRUTH))):
            truths = [_TRUTH.get(word) for word in lower.to_pylist()]
            return np.array(truths, object if None in truths else bool)[codes], []
        absent = pc.is_in(
            words, pa.array({"", *options.na_values, *(() if as_written else MISSING_LABELS)})
        )
        if self.readings:  # identifiers, among which "-" is no label
            absent = pc.or_(absent, ~present)
        labels = pc.if_else(absent, None, words)
        pair = _look_alikes(labels.drop_null())
        if pair and options.case == "merge":
            labels = pa.array(_merged(labels.to_pylist(), np.bincount(codes)), pa.string())
        values = labels.take(codes).to_pandas()
        if pair and options.case == "keep":
            levels = Factor.of(np.array(labels.drop_null().to_pylist(), object)).levels
            values = pd.Series(pd.Categorical(values, levels))  # which a model takes as it stands
        return values, [] if options.case else pair


def _look_alikes(labels: Any) -> list[str]:
    """As `levels.look_alikes`, but quick where there are none among many labels."""
    if _all(pc.ascii_is_printable(labels)):
        bare = pc.ascii_rtrim(pc.replace_substring(pc.ascii_lower(labels), " ", ""), ".")
        if bare.equals(labels) or len(bare.unique()) == len(labels):
            return []
    return look_alikes(labels.to_pylist())


def _merged(labels: list[str | None], sizes: np.ndarray) -> list[str | None]:
    """Each label in the commonest of its spellings."""
    totals: dict[str, int] = defaultdict(int)
    for label, size in zip(labels, sizes, strict=True):
        totals[label or ""] += size
    commonest = {plain(label): label for label in sorted(totals, key=lambda n: (totals[n], n))}
    return [label and commonest[plain(label)] for label in labels]
