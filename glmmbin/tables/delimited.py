"""Text files, as spreadsheets and people save them. Arrow parses the rows; this finds them."""

import csv
import io
import json
import re
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from glmmbin._arrays import Index
from glmmbin.errors import DataError, DesignWarning, count, warn
from glmmbin.tables import sheets
from glmmbin.tables.options import Options
from glmmbin.tables.sheets import Record, Sheet

SEPARATORS = ",;\t|"
HEAD = 1_000_000  # characters, in which to look for the separator and the header
_QUOTED = '("[^"]*(?:""[^"]*)*")'


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    """The text, in the first of the encodings that the bytes are valid in."""
    from bs4 import UnicodeDammit  # it is strict, where the libraries that guess misread UTF-8

    encodings = [encoding] if encoding else [json.detect_encoding(raw), "windows-1252"]
    found = UnicodeDammit(raw, user_encodings=encodings)
    text, tried = (found.unicode_markup or "").rstrip("\x1a\0"), found.original_encoding
    known = tried in [*(one.lower() for one in encodings), found.detector.sniffed_encoding]
    if raw and (not known or found.contains_replacement_characters or "\0" in text[:4096]):
        kind = f"in the encoding {encoding}" if encoding else "in UTF-8, UTF-16 or Windows-1252"
        raise DataError(f"{name} is not a text file {kind}; save it as CSV, or give encoding=")
    return text


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _separator(head: str) -> str:
    """The one that cuts the most lines into the same number of cells. Spaces are a last resort."""

    def widths(separator: str) -> Counter[int]:
        lines = islice(_reader(head[:100_000], separator), sheets.HEAD_ROWS)
        return Counter(len(cells) for cells in lines if sheets.filled(cells))

    def agreement(separator: str) -> tuple[int, int]:
        return max(
            ((n, width) for width, n in widths(separator).items() if width > 1), default=(0, 0)
        )

    best = max(SEPARATORS, key=agreement)
    lines = widths(" ").total()  # R's header is one cell short of its rows
    spaced = agreement(" ")[0] >= min(0.8 * lines, max(lines - 1, 2))
    return " " if spaced and agreement(best)[0] < 0.5 * widths(best).total() else best


def _head(text: str, separator: str, skip: int) -> list[Record]:
    """The first lines that are not blank, each numbered by the line on which it ends."""
    reader = _reader(text[:HEAD], separator)
    found = (Record(skip + reader.line_num, cells) for cells in reader if sheets.filled(cells))
    return list(islice(found, sheets.HEAD_ROWS))


def _after(text: str, lines: int) -> str:
    return "".join(text.split("\n", lines)[lines:])


def _unpadded(text: str, separator: str) -> str:
    """Without the spaces that would make Arrow miss a quote, or find an empty cell."""
    if separator == " ":
        padded = text.startswith(" ") or "  " in text or "\n " in text
        return re.sub(rf"(?<![^ \n]){_QUOTED}|(?<![^ \n]) +", r"\1", text) if padded else text
    start = rf"(?<![^{re.escape(separator)}\n])"
    return re.sub(rf"{start} *{_QUOTED}", r"\1", text) if ' "' in text else text


def _parse(text: str, separator: str, width: int) -> tuple[list[Any], dict[int, list[str]]]:
    """A column of text for each of `width` cells; and by position, the rows of another width."""
    odd: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        odd[row.number - 1] = next(_reader(row.text, separator), [])
        return "skip"

    names = list(map(str, range(width)))  # on several threads, Arrow would not number the rows
    table = pyarrow.csv.read_csv(
        pa.BufferReader(text.encode("utf-8", "replace") + b"\n"),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=1 << 30, column_names=names),
        pyarrow.csv.ParseOptions(delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    if odd:
        padded = zip(*((cells + [""] * width)[:width] for cells in odd.values()), strict=True)
        others = pa.table(dict(zip(names, map(list, padded), strict=True)), table.schema)
        places = np.append(np.delete(np.arange(len(table) + len(odd)), list(odd)), list(odd))
        table = pa.concat_tables([table, others]).take(np.argsort(places))
    return [column.combine_chunks() for column in table.columns], odd


def _breaks(
    columns: list[Any], odd: dict[int, list[str]], text: str, separator: str
) -> tuple[Index, int | None]:
    """The line breaks inside each row's quotes; and a row whose quotes seem to hold other rows."""
    breaks, swollen = np.zeros(len(columns[0]), int), None
    if '"' not in text or text.count("\n") + 1 == len(breaks):
        return breaks, None
    for column in columns:
        own = pc.count_substring(column, "\n").to_numpy()
        cells = pc.count_substring(column, separator).to_numpy()
        if (
            separator != " "
            and (rows := (own > 0) & (cells >= own * max(len(columns) - 1, 1))).any()
        ):
            swollen = int(rows.argmax())
        breaks += own
    for place, row in odd.items():
        breaks[place] = sum(cell.count("\n") for cell in row)
    return breaks, swollen


def _body(text: str, name: str, separator: str, header: Record, width: int) -> Sheet:
    columns, odd = _parse(text, separator, width)
    breaks, swollen = _breaks(columns, odd, text, separator)
    lines = header.line + 1 + np.arange(len(breaks)) + np.cumsum(breaks) - breaks
    last = odd.get(len(breaks) - 1) or [columns[-1][-1].as_py()]
    if last[-1].endswith("\n") and not text.rstrip().endswith('"'):
        raise DataError(
            f"a quote opens on line {lines[-1]} of {name} and is never closed; close it"
        )
    if swollen is not None:
        message = (
            f"a quote that opens on line {lines[swollen]} of {name} holds the next "
            f"{count(int(breaks[swollen]), 'line')} too, as one cell; if they are rows, remove the quote"
        )
        warn(DesignWarning(message))
    return Sheet(header, columns, lines, {int(lines[place]): cells for place, cells in odd.items()})


def read(text: str, name: str, options: Options) -> tuple[Sheet, str]:
    """The table, and its separator."""
    text, skip = (
        text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text,
        options.skip or 0,
    )
    if hint := re.match(r'"?sep=(.)"?\n', text):  # Excel's
        text = text[hint.end() - 1 :]
    try:
        text = _after(text, skip)
        separator = options.sep or (hint[1] if hint else _separator(text))
        head = _head(text, separator, skip)
        header, width = sheets.header(head, name, options.skip)
        text, parsed = _unpadded(_after(text, header.line - skip), separator), separator
        if not separator.isascii():  # Arrow takes one byte
            text, parsed = text.replace(separator, "\x1f"), "\x1f"
        body = _body(text, name, parsed, header, width)
    except (csv.Error, pa.ArrowException) as error:
        raise DataError(f"{name} is not valid CSV ({error}); look for an unclosed quote") from None
    # Between commas, one cell too many is more likely a decimal comma than a row's name.
    return sheets.trimmed(body, name, row_names=separator != ","), separator
