"""Differences between marginal means, with adjustments for their number."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from glmmbin._arrays import Array
from glmmbin.errors import FitError, suggest
from glmmbin.estimators.options import one_of
from glmmbin.inference.means.emmeans import Means
from glmmbin.inference.uncertainty.base import TESTED, Estimated, normal_quantile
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

    shown = means.averages.shown
    return cdist(*2 * [shown.gradient @ shown.uncertainty.root])


def _adjusted(gaps: Estimated, adjust: str, n_means: int, alpha: float) -> tuple[Array, Array]:
    """The p-values, and the multiples of the standard errors that make simultaneous intervals."""
    p, z, count = gaps.p, gaps.statistic, max(int(np.isfinite(gaps.statistic).sum()), 1)
    if adjust == "none" or count == 1:
        return p, gaps.critical(alpha)
    if adjust == "tukey":
        from scipy.stats import studentized_range

        # The integral has an absolute error, which the two bounds keep out of a small p-value.
        tails = np.clip(
            studentized_range.sf(np.sqrt(2) * np.abs(z), n_means, gaps.df), p, count * p
        )
        distinct, which = np.unique(gaps.df, return_inverse=True)
        return tails, studentized_range.isf(alpha, n_means, distinct)[which] / np.sqrt(2)
    adjusted = count * p
    if adjust == "holm":  # which has no intervals of its own
        order = np.argsort(p)
        adjusted[order] = np.maximum.accumulate((count - np.arange(len(p))) * p[order])
    return np.minimum(adjusted, 1), gaps.critical(alpha / count)


def contrasts(
    means: Means, control: Any, adjust: str, alpha: float, log_base: float | None = None
) -> pd.DataFrame:
    """All pairs; or, if `control` is a label, each mean less that one.

    With `log_base` they are ratios: the link scale's differences, times that, are their logs.
    """
    choices = ("holm", "bonferroni", "none") + (("tukey",) if control is None else ())
    if adjust == "tukey" and control is not None:
        raise FitError('Tukey\'s adjustment is for all pairs; against a control use adjust="holm"')
    one_of(*choices)("adjust", adjust)
    normal_quantile(alpha)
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
            gaps = averages.link[first] - averages.link[second]
            p, z = _adjusted(
                gaps, adjust, int(np.isfinite(averages.link.estimate[rows]).sum()), alpha
            )
            if log_base is None:
                table = averages.differences(first, second, z)
            else:
                logs = gaps.estimate[:, None] + (z * gaps.se)[:, None] * [0, 0, -1, 1]
                table = np.exp(log_base * logs)
                table[:, 1] *= log_base * gaps.se
            table = np.column_stack([table, gaps.statistic, p])
        sign = "-" if log_base is None else "/"
        labels = [(*key, f"{names[a]} {sign} {names[b]}") for a, b in pairs]
        index = pd.MultiIndex.from_tuples(labels, names=[*within, "contrast"])
        frames.append(pd.DataFrame(table, index, TESTED))
    if not frames:
        raise FitError("there is only one mean, so nothing to compare; give more values in at=")
    frame = pd.concat(frames)
    return frame if within else frame.set_axis(frame.index.get_level_values(0))


def control_name(means: Means, control: Any) -> str:
    if control is None:
        return _names(means)[0]
    return " ".join(map(label, control if isinstance(control, tuple | list) else [control]))
