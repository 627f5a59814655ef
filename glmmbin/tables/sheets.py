"""Finding the table among the lines of a file or a worksheet."""

import re
from statistics import median
from typing import NamedTuple

import numpy as np

from glmmbin.errors import DataError, DesignWarning, count, warn

Record = tuple[int, list[str]]  # a line's number, and its cells

_NUMBER = re.compile(r"\s*[+-]?[\d.,]*\d([eE][+-]?\d+)?\s*")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_NOTE = re.compile(r"[#*]|(sources?|notes?)\b|\(\d+ rows", re.IGNORECASE)


class Sheet(NamedTuple):
    header: list[str]
    cells: np.ndarray  # (rows, columns) of text
    lines: list[int]


def filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _header_place(records: list[Record]) -> int:
    """The fullest line of words above the first full line that has a number."""
    widths = [filled(cells) for _, cells in records[:200]]
    usual, words = median(widths[len(widths) // 2 :]), []
    wide = [k for k, width in enumerate(widths) if width >= max(0.6 * usual, min(usual, 2))]
    for k in wide:
        if not any(map(_NUMBER.fullmatch, records[k][1])):
            words.append(k)
        elif widths[k] >= usual:
            return max(words, key=widths.__getitem__, default=k)
    return wide[0]


def _without_footer(body: list[Record], width: int, name: str) -> list[Record]:
    """Notes under the table go in silence, and a line of totals with a warning."""
    end = len(body)
    while end > 1 and width > 1 and filled(body[end - 1][1]) == 1:
        end -= 1
    apart = end < len(body) and body[end][0] - body[end - 1][0] > 1 and body[1][0] - body[0][0] == 1
    if end < len(body) and (apart or _NOTE.match("".join(body[end][1]).strip())):
        body = body[:end]
    line, last = body[-1]
    place, word = next((k, cell.strip()) for k, cell in enumerate(last) if cell.strip())
    if _TOTAL.fullmatch(word) and all(cells[place:][:1] != [last[place]] for _, cells in body[:-1]):
        warn(DesignWarning(f"line {line} of {name} begins {word!r}, and was left out as a summary"))
        return body[:-1]
    return body


def find(records: list[Record], name: str, skip: int | None, row_names: bool = False) -> Sheet:
    """With `row_names`, rows may have one cell more than the header, as R writes them."""
    records = [
        (line, cells) for line, cells in records if line > (skip or 0) and "".join(cells).strip()
    ]
    if not records:
        raise DataError(f"{name} is empty" + f" after line {skip}" * bool(skip))
    start = 0 if skip is not None else _header_place(records)
    header = [" ".join(cell.lstrip("\ufeff").split()) for cell in records[start][1]]
    body = records[start + 1 :]
    if body:
        body = _without_footer(body, filled(header), name)
    body = [
        (line, cells)
        for line, cells in body
        if not (cells[0].startswith("#") and filled(cells) == 1 < len(header))
    ]
    if not body:
        raise DataError(f"{name} has a header but no rows")
    longer = row_names and all(len(cells) == len(header) + 1 for _, cells in body)
    if longer and any(c[-1].strip() for _, c in body) and len({c[0] for _, c in body}) == len(body):
        header = ["", *header]
    lines, rows, width = [], [], len(header)
    for line, cells in body:
        if len(cells) != width:
            if filled(cells[width:]) or filled(header[len(cells) :]):
                raise DataError(
                    f"line {line} of {name} has {count(len(cells), 'cell')}, but the header (line "
                    f"{records[start][0]}) has {width}; mend or remove that line, or give sep= or "
                    "skip="
                )
            cells = (cells + [""] * width)[:width]
        if cells[0].strip("\ufeff ") == header[0] and [c.strip("\ufeff ") for c in cells] == header:
            raise DataError(f"line {line} of {name} repeats the header; remove it")
        lines.append(line)
        rows.append(cells)
    table = np.array(rows, object).reshape(len(rows), width)
    used = [
        bool(title or "".join(column).strip())
        for title, column in zip(header, table.T, strict=True)
    ]
    return Sheet(
        [title for title, keep in zip(header, used, strict=True) if keep], table[:, used], lines
    )
