"""Differences between marginal means, with adjustments for their number."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from glmmbin._arrays import Array
from glmmbin.errors import FitError, suggest
from glmmbin.estimators.options import one_of
from glmmbin.inference.fitted import quantities
from glmmbin.inference.prediction.emmeans import Means
from glmmbin.tables.levels import label


def _names(means: Means) -> list[str]:
    keys = means.frame.index.to_frame(index=False)[means.compared]
    return [" ".join(map(label, key)) for key in keys.itertuples(index=False)]


def _families(means: Means) -> Iterator[tuple[tuple, list[int]]]:
    """The sets of means that are compared with one another."""
    keys = means.frame.index.to_frame(index=False).drop(columns=means.compared)
    found: dict[tuple, list[int]] = {}
    for row, key in enumerate(keys.to_numpy(object).tolist()):
        found.setdefault(tuple(key), []).append(row)
    yield from found.items()


def differences_se(means: Means) -> Array:
    from scipy.spatial.distance import cdist

    return cdist(means.averages.errors, means.averages.errors)


def _adjusted(z: Array, adjust: str, n_means: int, alpha: float) -> tuple[Array, float]:
    """The p-values, and the multiple of the standard error that makes simultaneous intervals."""
    p, count = 2 * ndtr(-np.abs(z)), max(int(np.isfinite(z).sum()), 1)
    if adjust == "none" or count == 1:
        return p, quantities.critical(alpha)
    if adjust == "tukey":
        from scipy.stats import studentized_range

        spread = studentized_range(n_means, np.inf)
        # The integral has an absolute error, which the two bounds keep out of a small p-value.
        tails = np.clip(spread.sf(np.sqrt(2) * np.abs(z)), p, count * p)
        return tails, float(spread.isf(alpha) / np.sqrt(2))
    adjusted = count * p
    if adjust == "holm":  # which has no intervals of its own
        order = np.argsort(p)
        adjusted[order] = np.maximum.accumulate((count - np.arange(len(p))) * p[order])
    return np.minimum(adjusted, 1), float(-ndtri(alpha / (2 * count)))


def contrasts(
    means: Means, control: Any, adjust: str, alpha: float, log_base: float | None = None
) -> pd.DataFrame:
    """All pairs; or, if `control` is a label, each mean less that one.

    With `log_base` they are ratios: the link scale's differences, times that, are their logs.
    """
    choices = ("holm", "bonferroni", "none") + ("tukey",) * (control is None)
    if adjust == "tukey" and control is not None:
        raise FitError('Tukey\'s adjustment is for all pairs; against a control use adjust="holm"')
    one_of(*choices)("adjust", adjust)
    quantities.critical(alpha)
    names, averages = _names(means), means.averages
    if control is not None and control not in names:
        raise FitError(f"there is no mean called {control!r}; {suggest(control, names)}")
    within, frames = [name for name in means.frame.index.names if name not in means.compared], []
    for key, rows in _families(means):
        pairs = list(combinations(rows, 2))
        if control is not None:
            pairs = [(row, b) for b in rows if names[b] == control for row in rows if row != b]
        if not pairs:
            continue
        first, second = np.transpose(pairs)
        with np.errstate(all="ignore"):
            gaps, se = averages.on_link_scale(first, second)
            p, z = _adjusted(gaps / se, adjust, int(np.isfinite(averages.link[rows]).sum()), alpha)
            if log_base is None:
                table = averages.differences(first, second, z)
            else:
                table = np.exp(
                    log_base * np.column_stack([gaps, gaps, gaps - z * se, gaps + z * se])
                )
                table[:, 1] *= log_base * se
            table = np.column_stack([table, gaps / se, p])
        sign = "-" if log_base is None else "/"
        labels = [(*key, f"{names[a]} {sign} {names[b]}") for a, b in pairs]
        index = pd.MultiIndex.from_tuples(labels, names=[*within, "contrast"])
        frames.append(pd.DataFrame(table, index, ["estimate", "se", "lower", "upper", "z", "p"]))
    if not frames:
        raise FitError("there is only one mean, so nothing to compare; give more values in at=")
    frame = pd.concat(frames)
    return frame if within else frame.set_axis(frame.index.get_level_values(0))


def control_name(means: Means, control: Any) -> str:
    if control is None:
        return _names(means)[0]
    return " ".join(map(label, control if isinstance(control, tuple | list) else [control]))
