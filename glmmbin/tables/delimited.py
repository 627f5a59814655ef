"""Text files, as spreadsheets and people save them: their encoding, separator and lines."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

from glmmbin.errors import DataError
from glmmbin.tables import sheets
from glmmbin.tables.options import Options

SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _encodings(raw: bytes) -> list[str]:
    if marked := [name for mark, name in _MARKS.items() if raw.startswith(mark)]:
        return marked[:1]
    for zeros, name in ((raw[1:4:2], "utf-16-le"), (raw[0:4:2], "utf-16-be")):
        if zeros == b"\0\0":
            return [name]
    return [] if b"\0" in raw[:4096] else ["utf-8", "cp1252"]


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    for attempt in [encoding] if encoding else _encodings(raw):
        try:
            return raw.decode(attempt).lstrip("\ufeff").rstrip("\x1a\0")
        except UnicodeError:
            continue
    kind = f"in the encoding {encoding}" if encoding else "in UTF-8, UTF-16 or Windows-1252"
    raise DataError(f"{name} is not a text file {kind}; save it as CSV, or give encoding=")


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    """The one that cuts the most lines into the same number of cells. Spaces are a last resort."""

    def widths(separator: str) -> Counter[int]:
        lines = islice(_reader(text[:100_000], separator), 200)
        return Counter(len(cells) for cells in lines if sheets.filled(cells))

    def agreement(separator: str) -> tuple[int, int]:
        return max(
            ((n, width) for width, n in widths(separator).items() if width > 1), default=(0, 0)
        )

    best = max(SEPARATORS, key=agreement)
    lines = widths(" ").total()  # R's header is one cell short of its rows
    spaced = agreement(" ")[0] >= min(0.8 * lines, max(lines - 1, 2))
    return " " if spaced and agreement(best)[0] < 0.5 * widths(best).total() else best


def read(text: str, name: str, options: Options) -> tuple[sheets.Sheet, str]:
    """The table, and its separator."""
    if hint := re.match(r'"?sep=(.)"?[\r\n]', text):  # Excel's
        text = text[hint.end() - 1 :]
    try:
        separator = options.sep or (hint[1] if hint else _separator(text))
        reader = _reader(text + "\n", separator)
        records = [(reader.line_num, cells) for cells in reader if cells]
    except (csv.Error, ValueError) as error:
        raise DataError(f"{name} is not valid CSV ({error}); look for an unclosed quote") from None
    if records and (last := records[-1][1][-1]).endswith("\n") and not text.rstrip().endswith('"'):
        line = records[-1][0] - last.count("\n") + 1
        raise DataError(f"a quote opens on line {line} of {name} and is never closed; close it")
    # Between commas, one cell too many is more likely a decimal comma than a row's name.
    return sheets.find(records, name, options.skip, row_names=separator != ","), separator
