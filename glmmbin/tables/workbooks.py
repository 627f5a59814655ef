"""Excel's xlsx files."""

import datetime
import io
import re
import zipfile
from typing import Any

from glmmbin.errors import DataError, DesignWarning, listing, suggest, warn
from glmmbin.tables import sheets
from glmmbin.tables.options import Options

MOST_BYTES, MOST_CELLS = 500_000_000, 20_000_000  # unpacked; and in the rectangle in use
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return "" if value is None else str(value)


def _open(raw: bytes, name: str) -> Any:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
                raise DataError(f"{name} is too large a workbook; save the sheet as CSV")
            pages = [part for part in archive.namelist() if part.startswith("xl/worksheets/")]
            if found := next(
                filter(None, (_UNCOMPUTED.search(archive.read(p)) for p in pages)), None
            ):
                raise DataError(
                    f"cell {found[1].decode()} of {name} holds a formula that was never computed; "
                    "open the file in a spreadsheet program and save it"
                )
        return openpyxl.load_workbook(io.BytesIO(raw), data_only=True, keep_links=False)
    except DataError:
        raise
    except Exception:  # openpyxl lets its parsers' many errors through
        raise DataError(
            f"{name} is not a text file or a whole xlsx workbook; save it again as CSV or xlsx"
        ) from None


def _worksheet(book: Any, name: str, asked: str | int | None) -> Any:
    titles = [sheet.title for sheet in book.worksheets]
    if asked in titles:
        return book[asked]
    if isinstance(asked, int) and 0 <= asked < len(titles):
        return book.worksheets[asked]
    if asked is not None:
        raise DataError(f"{name} has no sheet {asked!r}; {suggest(asked, titles)}")
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tables = [s for s in shown if s.max_row > 1 and s.max_column > 1] or shown or book.worksheets
    if len(tables) > 1:
        message = (
            f"{name} has the sheets {listing(s.title for s in tables)}, and the first was read"
        )
        warn(DesignWarning(f"{message}; choose one with sheet="))
    return tables[0]


def read(raw: bytes, name: str, options: Options) -> sheets.Sheet:
    sheet = _worksheet(_open(raw, name), name, options.sheet)
    if sheet.max_row * sheet.max_column > MOST_CELLS:
        raise DataError(f"the sheet of {name} reaches to {sheet.dimensions}; clear the stray cells")
    rows = [[_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    for merged in sheet.merged_cells.ranges:  # a label merged down a column belongs to each row
        for row in rows[merged.min_row : merged.max_row]:
            if merged.min_col == merged.max_col:
                row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return sheets.find(list(enumerate(rows, 1)), name, options.skip)
