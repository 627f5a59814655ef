"""An ordinal response as rows of one category each, with its thresholds as linear predictors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin._vocabulary import advice
from glmmbin.errors import DataError
from glmmbin.links import Link


def _equidistant(count: int) -> Array:
    """The first threshold, and the spacing."""
    return np.column_stack([np.ones(count), np.arange(count, dtype=float)])[:, :count]


def _symmetric(count: int) -> Array:
    """The centre, and each pair's distance from it."""
    side = np.eye(count)[:, (count + 1) // 2 :]
    return np.column_stack([np.ones(count), side - side[::-1]])


PATTERNS: dict[str, Callable[[int], Array]] = {
    "flexible": np.eye,
    "symmetric": _symmetric,
    "equidistant": _equidistant,
}


class Split(NamedTuple):
    rows: Index  # the table's row behind each of the design's
    y: Array
    extra: Array  # (2, n, parameters): the thresholds above and below
    pattern: Array  # (thresholds, parameters)
    start: Array


def split(y: Array, link: Link, pattern_name: str) -> Split:
    """`y` holds a count for each category, all of which occur, and the weights."""
    if not isinstance(pattern_name, str) or pattern_name not in PATTERNS:
        raise DataError(f"unknown thresholds={pattern_name!r}; {advice(pattern_name, PATTERNS)}")
    counts, weights = y[:, :-1], y[:, -1]
    last = counts.shape[1] - 1
    pattern = PATTERNS[pattern_name](last)
    rows, category = np.nonzero(counts)
    padded = np.pad(pattern, ((1, 1), (0, 0)))
    cumulative = np.cumsum(weights @ counts)
    start = np.linalg.lstsq(pattern, link.quantile(cumulative[:-1] / cumulative[-1]), rcond=None)[0]
    columns = np.column_stack(
        [category < last, category > 0, counts[rows, category], weights[rows]]
    )
    return Split(rows, columns, np.array([padded[category + 1], padded[category]]), pattern, start)
