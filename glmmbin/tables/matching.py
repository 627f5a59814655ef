"""Finding new values among a fit's levels, whatever type each is stored in."""

import datetime
import decimal
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from glmmbin._arrays import Index
from glmmbin.tables import collation, dates
from glmmbin.tables.columns import Column, Factor
from glmmbin.tables.dates import Dates
from glmmbin.tables.levels import plain, value_label

Levels: TypeAlias = Sequence[Any] | np.ndarray

_NUMBER = re.compile(r"[-+]?(\d{1,99}\.?\d*|\.\d+)([eE][-+]?\d\d?)?", re.ASCII)
_TRUTH = {"true": 1, "false": 0}


def _zone(*sides: Levels) -> Any:
    return next(
        filter(None, (getattr(side[0], "tzinfo", None) for side in sides if len(side))), None
    )


def _number(level: Any, zone: Any) -> Any:
    """The number that a level stands for, which for a date is its days; or None."""
    if isinstance(level, str) and _NUMBER.fullmatch(word := level.strip()):
        return decimal.Decimal(word)
    if isinstance(level, str) and level.casefold() in _TRUTH:
        return _TRUTH[level.casefold()]
    if isinstance(level, str | datetime.date):
        return None if np.isnan(day := dates.day_of(level, zone)) else day
    if isinstance(level, bool | np.bool_):
        return int(level)
    return level if isinstance(level, int | float | np.number | decimal.Decimal) else None


def _values(levels: Levels, zone: Any) -> list[str | None]:
    numbers = (_number(level, zone) for level in levels)
    return [None if number is None else value_label(number) for number in numbers]


def _is_text(levels: Levels) -> bool:
    return all(isinstance(level, str) for level in levels)


def positions(known: Levels, new: Levels) -> Index:
    """Each new level's place among the known ones, or -1.

    Text is matched to text as it is written. A number or a date also matches the text that spells
    it, as 7 does `007`, unless several do.
    """
    places = {value_label(level): k for k, level in enumerate(known)}
    found = np.array([places.get(value_label(level), -1) for level in new], int)
    if found.min(initial=0) >= 0 or (_is_text(known) and _is_text(new)):
        return found
    zone, rest = _zone(known, new), np.flatnonzero(found < 0).tolist()
    values = _values(known, zone)
    counts = Counter(values)
    by_value = {value: k for k, value in enumerate(values) if value and counts[value] == 1}
    found[rest] = [by_value.get(value or "", -1) for value in _values([new[k] for k in rest], zone)]
    return found


def _roughly(level: Any, zone: Any, by_day: bool) -> Hashable:
    """What stays of a level when a type, a spreadsheet or a typist has altered it."""
    if (number := _number(level, zone)) is None:
        return collation.letters(plain(value_label(level)))
    if not np.isnan(dates.day_of(level)):
        return value_label(level)[:10] if by_day else float(number)
    whole = float(number).is_integer() or abs(number) > 1e38
    return float(number) if whole else float(np.float32(number))


def near_misses(known: Levels, new: Levels, found: Index) -> list[tuple[str, str]]:
    """The labels of new levels that were not matched to a known one like them, with that one's."""
    same_type = _is_text(known) == _is_text(new)
    if same_type and found.min(initial=0) >= 0:
        return []
    zone, alike = _zone(known, new), dict[Hashable, list[int]]()
    by_day = any(all(len(value_label(level)) == 10 for level in side) for side in (known, new))
    for k, level in enumerate(known):
        alike.setdefault(_roughly(level, zone, by_day), []).append(k)
    pairs = []
    for level, place in zip(new, found, strict=True):
        if place >= 0 and (same_type or not _is_text(known)):
            continue
        others = [k for k in alike.get(_roughly(level, zone, by_day), []) if k != place]
        if place >= 0 and not isinstance(level, float | np.floating):  # it has lost no digits
            others = [k for k in others if len(set(_values([known[k], level], zone))) == 1]
        if not others and place < 0 and _is_other_form_of_date(level, known[0]):
            others = [0]
        pairs += [(value_label(level), value_label(known[k])) for k in others[:1]]
    return pairs


def _is_other_form_of_date(one: Any, other: Any) -> bool:
    """Are both dates, and just one of them text whose day and month could be either way round?"""
    both = all(dates.LIKE_A_DATE.fullmatch(value_label(level)) for level in (one, other))
    return both and np.isnan(dates.day_of(one)) != np.isnan(dates.day_of(other))


def respelt(fitted: Column, new: Column) -> Column:
    """A new column in the type of the fitted one, as far as its values allow."""
    if isinstance(fitted, Factor):
        made = Factor.of(new)
        found = positions(fitted.levels, made.levels)
        if found.max() < 0 or near_misses(
            fitted.levels, made.levels[found >= 0], found[found >= 0]
        ):
            return new
        levels = np.where(
            found < 0, made.levels.astype(object), fitted.levels.astype(object)[found]
        )
        return replace(made, levels=levels).distinct()
    if not isinstance(fitted, Dates):
        return new
    if isinstance(new, Factor):
        days = np.array([dates.day_of(level, fitted.zone) for level in new.levels])[new.codes]
        return new if np.isnan(days).any() else Dates.of(days, fitted.zone)
    if isinstance(new, Dates) and (fitted.zone or new.zone):
        return respelt(fitted, Factor.of(new)) if fitted.zone and not new.zone else new
    return Dates.of(new, fitted.zone)
