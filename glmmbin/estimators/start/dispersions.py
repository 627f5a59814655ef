"""A rough dispersion, from the residuals within the levels.

Without the random terms a dispersion holds their variance too. A family's is known here by what it
does: it scales every row's slope.
"""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design

SCALING = 0.9  # the correlation of the slopes with their derivative in such a predictor, at least
FURTHEST = 2.0  # that a dispersion's log is moved, if it has a limit that it could be lost at
FEWEST_LEFT = 0.3  # of the rows, as degrees of freedom within the levels


def _share_within(design: Design, slope: Array, weight: Array) -> float:
    """The slopes' mean square once each level's effects are fitted, over what the fit expects."""
    left, degrees = slope, design.n_rows
    for term, z in zip(design.column_terms, design.z.T, strict=True):
        slopes, curvatures = (np.bincount(term.codes, z * own) for own in (left, z * weight))
        if degrees - (used := int(np.count_nonzero(curvatures))) > FEWEST_LEFT * design.n_rows:
            left = left - weight * z * (slopes / np.maximum(curvatures, 1e-300))[term.codes]
            degrees -= used
    return float(left @ left / degrees / weight.mean())


def given_effects(design: Design, marginal: Array) -> Array:
    """The change in phi from `marginal`, the estimates without the random terms."""
    found = np.zeros(design.extra.shape[2])
    if not found.size or design.family.may_have_two_modes or not design.has_scalar_eta:
        return found
    at = design.observations(marginal), design.fixed_part(marginal)[:, None]
    (_, slope, curvature), extra = design.family.derivatives(*at, 2)
    slope, weight = slope[:, 0], np.maximum(-curvature[:, 0], 0)
    for columns, cross in zip(design.extra, extra.cross[..., 0], strict=True):
        if (cross @ slope) ** 2 > SCALING**2 * (cross @ cross) * (slope @ slope):
            share = np.clip(_share_within(design, slope, weight), 1e-4, 1)
            change = -np.log(share) * (slope @ slope) / (cross @ slope)
            change = change if design.is_gaussian else np.clip(change, -FURTHEST, FURTHEST)
            found += change * columns.sum(axis=0) / np.maximum((columns**2).sum(axis=0), 1e-300)
    return np.nan_to_num(found)
