"""The joint covariance of the errors of the predicted random effects."""

import numpy as np
import pandas as pd

from glmmbin.errors import FitError, suggest
from glmmbin.inference.fitted import parameters
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.prediction.random_effects import Posterior
from glmmbin.specification.encoding import TermRows

MAX_EFFECTS = 5_000  # whose matrix takes 200 MB


def _numbers(fit: Fit, group: str | None) -> pd.Series:
    """By group, level and term, each effect's place when the terms' effects are laid end to end."""
    sizes = [(term.n_levels, term.structure.size) for term in fit.design.terms]
    starts = np.cumsum([0, *(n * size for n, size in sizes)])
    places = [
        a + np.arange(n * size).reshape(n, size)
        for a, (n, size) in zip(starts, sizes, strict=False)
    ]
    frames = parameters.by_group(fit, places)
    if not frames:
        raise FitError("the model has no random effects")
    if group is not None and (not isinstance(group, str) or group not in frames):
        raise FitError(f"the model has no grouping {group!r}; {suggest(group, frames)}")
    found = {
        (name, level, term): place
        for name, frame in frames.items()
        if group in (None, name)
        for level, row in zip(frame.index, frame.to_numpy(), strict=True)
        for term, place in zip(frame.columns, row, strict=True)
        if place == place
    }
    if len(found) > MAX_EFFECTS:
        raise FitError(
            f"that is a matrix of {len(found):,} effects, and the limit is {MAX_EFFECTS:,}; name "
            "a smaller grouping, or use the sds of ranef()"
        )
    numbers = pd.Series(found, dtype=int).rename_axis(["group", "level", "term"])
    return numbers if group is None else numbers.droplevel("group")


def covariance(fit: Fit, group: str | None, full: bool) -> pd.DataFrame:
    numbers, design, posterior = _numbers(fit, group), fit.design, Posterior(fit)
    params, start = fit.estimate.params, 0
    terms, loadings, slopes = [], [], np.zeros((len(numbers), len(params)))
    for k, (term, factor) in enumerate(zip(design.terms, design.factors(params), strict=True)):
        level, column = np.divmod(numbers.to_numpy() - start, term.structure.size)
        own = (level >= 0) & (level < term.n_levels)
        start += term.n_levels * term.structure.size
        loadings.append((term.basis @ factor)[column] * own[:, None])
        terms.append(TermRows(loadings[k], np.where(own, level, -1), None))
        if full:
            moved = posterior.movement(k)[level[own]]
            slopes[own] = np.einsum("na,nap->np", loadings[k][own], moved)
    matrix = posterior.covariance(terms, loadings)
    if full:
        fixed = slice(0, design.n_fixed)
        matrix += slopes[:, fixed] @ fit.uncertainty.covariance[fixed, fixed] @ slopes[:, fixed].T
    return pd.DataFrame(matrix, numbers.index, numbers.index)
