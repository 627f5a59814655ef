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
from glmmbin.inference import parameters, quantities
from glmmbin.inference.means import Means
from glmmbin.tables.columns import label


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
    variances = np.diag(means.covariance)
    return np.sqrt(np.maximum(variances[:, None] + variances - 2 * means.covariance, 0))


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


def contrasts(means: Means, control: Any, adjust: str, alpha: float) -> pd.DataFrame:
    """All pairs; or, if `control` is a label, each mean less that one."""
    choices = ("holm", "bonferroni", "none") + ("tukey",) * (control is None)
    if adjust == "tukey" and control is not None:
        raise FitError('Tukey\'s adjustment is for all pairs; against a control use adjust="holm"')
    one_of(*choices)("adjust", adjust)
    quantities.critical(alpha)
    names, estimate, errors = (
        _names(means),
        means.frame["estimate"].to_numpy(),
        differences_se(means),
    )
    if control is not None and control not in names:
        raise FitError(f"there is no mean called {control!r}; {suggest(control, names)}")
    within, frames = [name for name in means.frame.index.names if name not in means.compared], []
    for key, rows in _families(means):
        pairs = list(combinations(rows, 2))
        if control is not None:
            base = next(row for row in rows if names[row] == control)
            pairs = [(row, base) for row in rows if row != base]
        if not pairs:
            raise FitError("there is only one mean, so nothing to compare; give more values in at=")
        first, second = np.transpose(pairs)
        gaps, se = estimate[first] - estimate[second], errors[first, second]
        with np.errstate(all="ignore"):
            p, z = _adjusted(gaps / se, adjust, int(np.isfinite(estimate[rows]).sum()), alpha)
        labels = [(*key, f"{names[a]} - {names[b]}") for a, b in pairs]
        index = pd.MultiIndex.from_tuples(labels, names=[*within, "contrast"])
        frames.append(parameters.tested(index, gaps, se, z).assign(p=p))
    frame = pd.concat(frames)
    return frame if within else frame.set_axis(frame.index.get_level_values(0))


def control_name(means: Means, control: Any) -> str:
    if control is None:
        return _names(means)[0]
    return " ".join(map(label, control if isinstance(control, tuple | list) else [control]))
