"""What is legal in a model, but more often a slip than meant."""

import re
from collections.abc import Iterator

from glmmbin.errors import listing
from glmmbin.formula.observed import Observed
from glmmbin.formula.terms import Formula
from glmmbin.tables.columns import MISSING_WORDS, Factor, look_alikes

_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")
FEW_DATES = 12
_GAPS = MISSING_WORDS - {"none"}


def doubts(formula: Formula, observed: Observed) -> Iterator[str]:
    fixed = {name for term in formula.fixed.terms for name in term}
    for name, value in observed.variables.items():
        if not isinstance(value, Factor) or not value.from_text:
            continue
        if pair := look_alikes(value.labels):
            yield (
                f"{name} has the labels {listing(pair)}, which were kept apart; mend them if they "
                f'are one (read_table has case="merge"), or write factor({name}) to confirm that '
                "they are two"
            )
        gaps = [word for word in value.labels if word.casefold() in _GAPS]
        if gaps and not {"+", "++"} & set(value.labels):
            yield (
                f"{name} has the label {gaps[0]!r}, which was kept as a level; if it means no "
                f"value, blank it (read_table has na_values=), or else write factor({name})"
            )
        many = name in fixed and len(value.levels) > FEW_DATES
        if many and all(map(_DATE.fullmatch, value.labels)):
            yield (
                f"{name} holds dates as text, so each is a level of a factor; write "
                f"as.Date({name}) for a trend, or factor({name}) to confirm the levels"
            )
    others = [name for random in formula.random for name in random.group]
    others += filter(None, [observed.weights_name, observed.offset_name])
    if formula.dot and (twice := [name for name in others if name in fixed]):
        yield (
            f"as in R, the dot has made a fixed term of {listing(dict.fromkeys(twice))} too; "
            f"write . - {twice[0]} to leave it out"
        )
