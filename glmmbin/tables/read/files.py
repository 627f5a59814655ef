"""Files of any kind as frames."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from glmmbin._parallel import keep_memory
from glmmbin.errors import DataError, DesignWarning, listing, suggest, warn
from glmmbin.tables import frames
from glmmbin.tables.read import statistical
from glmmbin.tables.read.contents import Contents
from glmmbin.tables.read.options import Options, names

if TYPE_CHECKING:
    from glmmbin.tables.read.cells import Cells
    from glmmbin.tables.read.sheets import Sheet

MAX_BYTES = 2_000_000_000  # of a compressed file, unpacked
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}


class File(NamedTuple):
    source: Any  # a path, or an open file
    options: Options = Options()


def _bytes(source: Any) -> tuple[bytes | str, str]:
    """All that the source holds, and its name."""
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "read"):
        raise DataError(f"give a file's path or an open file, not {type(source).__name__}")
    name = os.fspath(source) if is_path else str(getattr(source, "name", "the file"))
    try:
        raw = Path(source).expanduser().read_bytes() if is_path else source.read()
        for start, packer in _PACKERS.items():
            if isinstance(raw, bytes) and re.match(start, raw):
                raw = packer.open(io.BytesIO(raw)).read(MAX_BYTES)
                if len(raw) == MAX_BYTES:
                    raise DataError(f"{name} unpacks to over 2 GB; read it with polars or Dask")
    except DataError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"cannot read {name}: {reason}; check the path and the file") from None
    return raw, name


def _columnar(raw: bytes, name: str) -> pd.DataFrame:
    import pyarrow
    from pyarrow import ipc, parquet

    try:
        held = pyarrow.BufferReader(raw)
        table = (
            parquet.ParquetFile(held).read()
            if raw[:4] == b"PAR1"
            else ipc.open_file(held).read_all()
        )
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"{name} is damaged or cut short ({error}); write it again") from None
    frame = frames.from_arrow(table)
    return frame.reset_index(drop=not any(frame.index.names))


def _ambiguity(column: "Cells", word: str, line: int) -> str:
    mark = "," if "," in word else "."
    as_decimal, as_whole = word.replace(",", "."), word.replace(mark, "")
    return (
        f"column {column.name!r} has {word!r} (line {line}), which could be {as_decimal} or, with "
        f'a thousands mark, {as_whole}; read it with decimal="{mark}" for the first, or '
        f'thousands="{mark}" for the second'
    )


def _typed(sheet: "Sheet", options: Options, separator: str) -> Contents:
    from glmmbin.tables.read.cells import Cells

    header = sheet.header.cells
    for name in options.text:
        if name not in header:
            raise DataError(f"text: the file has no column {name!r}; {suggest(name, header)}")
    columns = sheet.for_columns(
        lambda k: Cells(header[k], sheet.columns[k], sheet.numbers.get(k), options)
    )
    proven = {m for c in columns if len(c.readings) == 1 for m in c.readings if c.first_with(m)}
    # Where the cells could be read either way, a mark is decimal if the file speaks for that.
    believed = {
        ".": "." in proven or (separator != ";" and "," not in proven),
        ",": "." not in proven and (separator == ";" or "," in proven),
    }
    marks, faults = [], {}
    for k, column in enumerate(columns):
        mark = next(iter(column.readings), "")
        if len(column.readings) > 1 and (word := column.first_with(".,")):
            mark = "," if "," in word else "."
            if not believed[mark]:
                faults[column.name] = _ambiguity(column, word, sheet.lines[column.row_of(word)])
        if own := sheet.faults.get(k):
            for line in np.intersect1d(list(own), sheet.lines)[:1]:
                faults[column.name] = own[line]
        marks.append(mark)

    def values(k: int) -> tuple[Any, list[str]]:
        numbers = columns[k].numbers(marks[k]) if marks[k] else None
        return columns[k].others() if numbers is None else (numbers, [])

    typed, pairs = zip(*sheet.for_columns(values), strict=True)
    frame = pd.DataFrame(dict(enumerate(typed)), copy=False)
    frame.index, frame.columns = sheet.lines, header
    alike = dict(zip(header, pairs, strict=True))
    return Contents(frame, "line" if separator else "row", faults, alike=alike)


def read(file: File) -> Contents:
    """A file's contents. Its kind is told from its first bytes, whatever its name."""
    from glmmbin.tables.read import delimited, workbooks

    keep_memory()
    (raw, name), options = _bytes(file.source), file.options
    if isinstance(raw, bytes):
        if raw.startswith((b"PAR1\x15", b"ARROW1\0")):
            return Contents(_columnar(raw, name))
        if raw.startswith(b"PK\x03\x04"):
            return _typed(workbooks.read(raw, name, options), options, "")
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{name} is an old or encrypted workbook; save it as xlsx or CSV")
        if kind := statistical.format_of(raw):
            return statistical.read(raw, kind, name, file.source, options)
        raw = delimited.as_utf8(raw, name, options.encoding)
    data = raw.encode(errors="replace") if isinstance(raw, str) else raw
    sheet, separator = delimited.read(data, name, options)
    return _typed(sheet, options, separator)


def read_table(
    source: Any,
    *,
    columns: str | Iterable[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    na_values: Any = None,
    text: str | Iterable[str] | None = None,
    case: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, xlsx, Parquet, Stata, SAS, SPSS or R file. What is left out is worked out.

    Args:
        source: A path, or an open file.
        columns: Only these.
        sep: The character between cells.
        decimal: `"."` or `","`. This or `thousands` settles what `1,234` means.
        thousands: The mark between thousands.
        encoding: Needed for any but UTF-8, UTF-16 and Windows-1252.
        skip: The number of lines above the header.
        sheet: Of a workbook, or among an R workspace's data frames: by name or by position from 0.
        na_values: More spellings of a missing value, such as `-99`.
        text: Columns to keep as written, so that `007` is no number and `NA` is a label.
        case: For labels that differ only in case or spacing: `"merge"` or `"keep"` them.
    """
    options = Options(
        sep, decimal, thousands, encoding, skip, sheet, case, names(na_values), names(text)
    )
    frame = (found := read(File(source, options))).frame
    for name in (wanted := names(columns)):
        if name not in frame.columns:
            raise DataError(
                f"columns: the file has no column {name!r}; {suggest(name, frame.columns)}"
            )
    frame = frame[list(wanted)] if wanted else frame
    for name in frame.columns:
        if name in found.faults:
            raise DataError(found.faults[name])
        if name in found.doubts:
            warn(DesignWarning(found.doubts[name]))
        if pair := found.alike.get(name):
            message = f"column {name!r} has the labels {listing(pair)}, which were kept apart"
            warn(DesignWarning(f'{message}; pass case="merge" if they are one, or case="keep"'))
    return frame.reset_index(drop=True)
