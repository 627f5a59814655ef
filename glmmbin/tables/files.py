"""Files of any kind as frames."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from glmmbin.errors import DataError, DesignWarning, listing, suggest, warn
from glmmbin.tables import delimited, frames, workbooks
from glmmbin.tables.cells import Cells
from glmmbin.tables.levels import look_alikes
from glmmbin.tables.options import Options, names
from glmmbin.tables.sheets import Sheet

MOST_BYTES = 2_000_000_000  # of a compressed file, unpacked


class File(NamedTuple):
    source: Any  # a path, or an open file
    options: Options = Options()


class Contents(NamedTuple):
    frame: pd.DataFrame  # indexed by line, where the file has lines
    ambiguous: dict[str, str]  # why some columns must not be used
    row_word: str


def _bytes(source: Any) -> tuple[bytes | str, str]:
    """All that the source holds, and its name."""
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "read"):
        raise DataError(f"give a file's path or an open file, not {type(source).__name__}")
    name = os.fspath(source) if is_path else str(getattr(source, "name", "the file"))
    try:
        raw = Path(source).expanduser().read_bytes() if is_path else source.read()
        if raw[:2] == b"\x1f\x8b":
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MOST_BYTES)
            if len(raw) == MOST_BYTES:
                raise DataError(f"{name} unpacks to over 2 GB; read it with polars or Dask")
    except DataError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"cannot read {name}: {reason}; check the path and the file") from None
    return raw, name


def _columnar(raw: bytes, name: str) -> pd.DataFrame:
    try:
        import pyarrow
        from pyarrow import ipc, parquet
    except ImportError:
        raise DataError(f"reading {name} needs pyarrow; run: pip install pyarrow") from None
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


def _ambiguity(column: Cells, word: str, line: int) -> str:
    mark = "," if "," in word else "."
    as_decimal, as_whole = word.replace(",", "."), word.replace(mark, "")
    return (
        f"column {column.name!r} has {word!r} (line {line}), which could be {as_decimal} or, with "
        f'a thousands mark, {as_whole}; read it with decimal="{mark}" for the first, or '
        f'thousands="{mark}" for the second'
    )


def _typed(sheet: Sheet, options: Options, separator: str) -> Contents:
    for name in options.text:
        if name not in sheet.header:
            raise DataError(f"text: the file has no column {name!r}; {suggest(name, sheet.header)}")
    columns = [
        Cells(name, cells, options) for name, cells in zip(sheet.header, sheet.cells.T, strict=True)
    ]
    proven = {m for c in columns if len(c.readings) == 1 for m in c.readings if c.first_with(m)}
    # Where the cells could be read either way, a mark is decimal if the file speaks for that.
    believed = {
        ".": "." in proven or (separator != ";" and "," not in proven),
        ",": "." not in proven and (separator == ";" or "," in proven),
    }
    typed, ambiguous = {}, {}
    for k, column in enumerate(columns):
        mark = next(iter(column.readings), None)
        if len(column.readings) > 1 and (word := column.first_with(".,")):
            mark = "," if "," in word else "."
            if not believed[mark]:
                ambiguous[column.name] = _ambiguity(column, word, sheet.lines[column.row_of(word)])
        numbers = column.numbers(mark) if mark else None
        typed[k] = column.others() if numbers is None else numbers
    frame = pd.DataFrame(typed).set_axis(sheet.header, axis=1).set_axis(sheet.lines, axis=0)
    return Contents(frame, ambiguous, "line" if separator else "row")


def read(file: File) -> Contents:
    """The kind of file is told from its first bytes, whatever its name."""
    (raw, name), options = _bytes(file.source), file.options
    if isinstance(raw, bytes):
        if raw.startswith((b"PAR1\x15", b"ARROW1\0")):
            return Contents(_columnar(raw, name), {}, "row")
        if raw.startswith(b"PK\x03\x04"):
            return _typed(workbooks.read(raw, name, options), options, "")
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{name} is an old or encrypted workbook; save it as xlsx or CSV")
        raw = delimited.decode(raw, name, options.encoding)
    sheet, separator = delimited.read(raw.lstrip("\ufeff"), name, options)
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
    """Read a CSV, TSV, xlsx or Parquet file as people save it. What is left out is worked out.

    Args:
        source: A path, or an open file.
        columns: Only these.
        sep: The character between cells.
        decimal: `"."` or `","`. This or `thousands` settles what `1,234` means.
        thousands: The mark between thousands.
        encoding: Needed for any but UTF-8, UTF-16 and Windows-1252.
        skip: The number of lines above the header.
        sheet: Of a workbook, by name or by position from 0.
        na_values: More spellings of a missing value, such as `-99`.
        text: Columns to keep as written, so that `007` is no number and `NA` is a label.
        case: For labels that differ only in case or spacing: `"merge"` or `"keep"` them.
    """
    options = Options(
        sep, decimal, thousands, encoding, skip, sheet, case, names(na_values), names(text)
    )
    frame, ambiguous, _ = read(File(source, options))
    for name in (wanted := names(columns)):
        if name not in frame.columns:
            raise DataError(
                f"columns: the file has no column {name!r}; {suggest(name, frame.columns)}"
            )
    frame = frame[list(wanted)] if wanted else frame
    for name, values in frame.items():
        if name in ambiguous:
            raise DataError(ambiguous[name])
        labelled = case is None and pd.api.types.infer_dtype(values) == "string"
        if labelled and (pair := look_alikes(values.dropna().unique())):
            message = f"column {name!r} has the labels {listing(pair)}, which were kept apart"
            warn(DesignWarning(f'{message}; pass case="merge" if they are one, or case="keep"'))
    return frame.reset_index(drop=True)
