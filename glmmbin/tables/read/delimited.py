"""Text files, as spreadsheets and people save them. Arrow parses the rows; this finds them."""

import codecs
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

from glmmbin import _parallel
from glmmbin._arrays import Index
from glmmbin.errors import DataError, DesignWarning, count, warn
from glmmbin.tables.read import sheets, strings
from glmmbin.tables.read.options import Options
from glmmbin.tables.read.sheets import Record, Sheet

SEPARATORS = ",;\t|"
HEAD = 1_000_000  # bytes, in which to look for the separator and the header
_QUOTED = '("[^"]*(?:""[^"]*)*")'


def as_utf8(raw: bytes, name: str, encoding: str | None) -> bytes:
    """The text in UTF-8, from the first of the encodings that the bytes are valid in."""
    from bs4 import UnicodeDammit  # it is strict, where the libraries that guess misread UTF-8

    encodings = [encoding] if encoding else [json.detect_encoding(raw), "windows-1252"]
    found = UnicodeDammit(raw, user_encodings=encodings)
    text, tried = found.unicode_markup or "", found.original_encoding
    known = tried in [*(one.lower() for one in encodings), found.detector.sniffed_encoding]
    binary = found.contains_replacement_characters or "\0" in text[:4096].rstrip("\0")
    if raw and (binary or not known):
        kind = f"in the encoding {encoding}" if encoding else "in UTF-8, UTF-16 or Windows-1252"
        raise DataError(f"{name} is not a text file {kind}; save it as CSV, or give encoding=")
    return raw if tried == "utf-8" else text.encode()


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)


def _separator(head: str) -> str:
    """The separator that cuts most lines into as many cells. Spaces are a last resort."""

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
    reader = _reader(text, separator)
    found = (Record(skip + reader.line_num, cells) for cells in reader if sheets.filled(cells))
    return list(islice(found, sheets.HEAD_ROWS))


def _start(data: bytes, line: int) -> int:
    """Where the text after that line begins."""
    ends = islice(re.finditer(b"\r\n?|\n", data), line - 1, line) if line else iter(())
    return next((end.end() for end in ends), len(data) if line else 0)


def _unpadded(data: bytes, start: int, separator: str) -> bytes | memoryview:
    """The rows, without the spaces that would make Arrow miss a quote or find an empty cell."""
    rows = memoryview(data)[start:]
    if separator == " " and re.search(b"(?<![^ \r\n]) ", rows):
        return re.sub(rf"(?<![^ \r\n]){_QUOTED}|(?<![^ \r\n]) +".encode(), rb"\1", data[start:])
    if separator != " " and data.find(b'"', start) >= 0 and _spaced_quote(rows):
        return re.sub(
            rf"(?<![^{re.escape(separator)}\r\n]) *{_QUOTED}".encode(), rb"\1", data[start:]
        )
    return rows


def _spaced_quote(rows: memoryview) -> bool:
    pairs = (np.frombuffer(rows[k:], "<u2", (len(rows) - k) // 2) for k in (0, 1))
    return any(int.from_bytes(b' "', "little") in two for two in pairs)  # 10 times `bytes.find`


def _parse(
    rows: bytes | memoryview, separator: str, width: int, quoted: bool
) -> tuple[list[Any], dict[int, list[str]]]:
    """A column of text for each of `width` cells; and by position, the rows of another width."""
    odd: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        odd[row.number - 1] = next(_reader(row.text, separator), [])
        return "skip"

    names, long = list(map(str, range(width))), len(rows) > HEAD

    def parsed(handler: Any, **reading: Any) -> Any:
        return pyarrow.csv.read_csv(
            pa.BufferReader(rows or b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, **reading),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=handler,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )

    try:
        table = parsed(None, use_threads=long and pa.cpu_count() <= _parallel.threads())
    except pa.ArrowInvalid:  # only on one thread does Arrow number the odd rows
        table = parsed(set_aside, use_threads=False, block_size=1 << 30)
    if odd:
        padded = zip(*((cells + [""] * width)[:width] for cells in odd.values()), strict=True)
        others = pa.table(dict(zip(names, map(list, padded), strict=True)), table.schema)
        places = np.append(np.delete(np.arange(len(table) + len(odd)), list(odd)), list(odd))
        table = pa.concat_tables([table, others]).take(np.argsort(places))
    return _parallel.map_blocks(_whole, table.columns, long), odd


def _whole(pieces: Any) -> Any:
    """One array, with every line break in a cell as a line feed."""
    column = pieces.combine_chunks()
    if strings.all_within(column, " ", "\xff"):
        return column
    return pc.replace_substring_regex(column, "\r\n?", "\n")


def _breaks(
    columns: list[Any], odd: dict[int, list[str]], separator: str
) -> tuple[Index, int | None]:
    """The line breaks inside each row's quotes; and a row whose quotes seem to hold other rows."""
    breaks, swollen = np.zeros(len(columns[0]), int), None
    for column in columns:
        if strings.all_within(column, " ", "\xff"):
            continue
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


def _body(data: bytes, name: str, separator: str, header: Record, width: int) -> Sheet:
    start = _start(data, header.line)
    if not separator.isascii():  # Arrow takes one byte
        data, start, separator = data[start:].replace(separator.encode(), b"\x1f"), 0, "\x1f"
    quoted = data.find(b'"', start) >= 0
    columns, odd = _parse(_unpadded(data, start, separator), separator, width, quoted)
    breaks, swollen = _breaks(columns, odd, separator)
    lines = np.arange(len(breaks)) + (header.line + 1)
    if breaks.any():
        lines += np.cumsum(breaks) - breaks
    last = odd.get(len(breaks) - 1) or [columns[-1][-1].as_py()]
    if last[-1].endswith("\n") and not data.rstrip().endswith(b'"'):
        raise DataError(
            f"a quote opens on line {lines[-1]} of {name} and is never closed; close it"
        )
    if swollen is not None:
        message = (
            f"a quote that opens on line {lines[swollen]} of {name} holds the next "
            f"{count(int(breaks[swollen]), 'line')} too, as one cell; if they are rows, "
            "remove the quote"
        )
        warn(DesignWarning(message))
    return Sheet(header, columns, lines, {int(lines[place]): cells for place, cells in odd.items()})


def read(data: bytes, name: str, options: Options) -> tuple[Sheet, str]:
    """The table in some UTF-8, and its separator."""
    data, skip = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0"), options.skip or 0
    data += b"" if data.endswith((b"\n", b"\r")) else b"\n"
    if hint := re.match(r'"?sep=(.)"?[\r\n]', data[:16].decode(errors="ignore")):  # Excel's
        data = data[len(hint[0].encode()) - 1 :]
    start = _start(data, skip)
    text = data[start : start + HEAD].decode(errors="ignore")  # which may end inside a character
    try:
        separator = options.sep or (hint[1] if hint else _separator(text))
        header, width = sheets.header(_head(text, separator, skip), name, options.skip)
        body = _body(data, name, separator, header, width)
    except (csv.Error, pa.ArrowException) as error:
        raise DataError(f"{name} is not valid CSV ({error}); look for an unclosed quote") from None
    # Between commas, one cell too many is more likely a decimal comma than a row's name.
    return sheets.trimmed(body, name, row_names=separator != ","), separator
