"""Compact letters: two means share one unless they differ significantly (Piepho 2004)."""

from itertools import combinations
from string import ascii_letters

import numpy as np
import pandas as pd

from glmmbin.errors import FitError
from glmmbin.inference.means import contrasts
from glmmbin.inference.means.emmeans import Means

MAX_GROUPS = 2000  # on the way to the letters, which then take seconds


def groups(members: list[int], different: list[tuple[int, int]]) -> list[frozenset[int]]:
    """Sets that hold each pair but the `different` ones, and none of which could be left out."""
    found = [frozenset(members)] if members else []
    for pair in different:
        kept = [group for group in found if not group.issuperset(pair)]
        halves = [group - {one} for group in found if group.issuperset(pair) for one in pair]
        found = kept + [half for half in halves if not any(half <= group for group in kept)]
        if len(found) > MAX_GROUPS:
            raise FitError("these comparisons need too many letters; read pairwise() instead")
    found.sort(key=sorted)
    for group in sorted(found, key=len):
        others = [other for other in found if other != group]
        if all(group <= set().union(*(o for o in others if one in o)) for one in group):
            found = others
    return found


def _letter(number: int) -> str:
    rounds, place = divmod(number, len(ascii_letters))
    return f"{ascii_letters[place]}{rounds or ''}"


def letters(means: Means, adjust: str, alpha: float, reverse: bool) -> pd.DataFrame:
    """The means in order of size within each set, with their letters as `group`."""
    rule = contrasts.rule(means, "pairwise", False, None)
    p = iter(contrasts.contrasts(means, rule, adjust, alpha).frame["p"])
    frames = []
    for _, rows in contrasts.sets(means):
        frame = means.frame.iloc[rows]
        order = np.argsort(frame["estimate"].to_numpy() * (-1 if reverse else 1), kind="stable")
        ranks = np.argsort(order).tolist()
        different = [pair for pair in combinations(ranks, 2) if next(p) < alpha]
        different.sort(key=lambda pair: (min(pair), -max(pair)))  # which keeps the groups few
        found = groups(list(range(frame["estimate"].count())), different)
        own = ["".join(_letter(k) for k, g in enumerate(found) if r in g) for r in sorted(ranks)]
        frames.append(frame.iloc[order].assign(group=own))
    return pd.concat(frames)
