"""Rough variances, from how much each level's residuals lean one way without the random terms.

A level's summed slope S has about the variance H + v H^2, where H is its summed curvature and v is
the variance of its effect. So v is estimated as the variance between studies is in a meta-analysis.
"""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.estimators.start import dispersions
from glmmbin.estimators.start.multistart import FEW_LEVELS
from glmmbin.estimators.start.values import START_ROWS, TOTAL_SD, some_clusters, starting_values
from glmmbin.families import bundles
from glmmbin.families.trials import TrialsFamily

SCORING_STEPS = 3
LEAST_SD, LARGEST_SD = 0.15, 2.0  # to start from: a search is slow to leave zero, or to come down


def _variance(excess: Array, squares: Array, curvatures: Array, variance: float) -> float:
    """The v at which each level's `excess` is about v times its `squares`, from a guess."""
    for _ in range(SCORING_STEPS):
        weights = 1 / (1 + variance * curvatures) ** 2
        variance = max(weights @ excess / (weights @ squares), 0)
    return variance


def _variances(design: Design, marginal: Array, guess: float) -> Array:
    """Each column's variance, or NaN. `marginal` has the estimates without the random terms."""
    design = design.stacked
    at = design.observations(marginal), design.fixed_part(marginal)[:, None]
    _, slope, curvature = (own[..., 0] for own in design.family.log_density(*at, 2))
    weight, terms = np.maximum(bundles.diagonal(-curvature), 0), design.column_terms
    found = np.full(len(terms), np.nan)
    # The outer groupings come first, so that those within are left with their own part.
    for a in np.argsort([term.n_levels for term in terms], kind="stable"):
        if terms[a].n_levels <= FEW_LEVELS:  # their estimate could put the start on a lower hill
            continue
        codes, z = terms[a].codes, design.z[:, a]
        rows = z * slope, z * z * weight
        slopes, curvatures, *own_squares = (
            np.bincount(codes, own).astype(float) for own in (*rows, *np.square(rows))
        )
        # Products of different rows hold no overdispersion, so they serve where there are any.
        pairs = np.bincount(codes) > 1
        excess = slopes**2 - np.where(pairs, own_squares[0], curvatures)
        found[a] = _variance(excess, curvatures**2 - pairs * own_squares[1], curvatures, guess)
        slope = slope - weight * z * (found[a] * slopes / (1 + found[a] * curvatures))[codes]
    return found


def _conditional(design: Design, marginal: Array, variances: Array) -> tuple[Array, Array]:
    """The parameters and the variances given the effects, from those averaged over them."""
    found, total = marginal.copy(), max(variances.sum(), 1e-9)
    if isinstance(design.family, TrialsFamily):  # the latent sd has held them
        stretch = max(1 - total, LARGEST_SD**-2) ** -0.5
        found[design.beta] *= stretch
        return found, stretch**2 * variances
    if design.family.link_name == "log" and design.has_scalar_eta:  # the mean is a lognormal's
        in_logs = np.log1p(total := total * design.eta_scale**2)
        ones = np.ones(design.n_rows) @ design.x / np.einsum("np,np->p", design.x, design.x)
        found[design.beta] -= in_logs / 2 * ones
        return found, variances * in_logs / total
    return found, variances


def start(design: Design, marginal: Array) -> Array:
    """The `starting_values`, with these variances if the levels are independent."""
    found = starting_values(design, marginal)
    if design.has_fields:
        return found
    part = some_clusters(design, design.n_rows // START_ROWS) or design
    found[design.phi] += dispersions.given_effects(part, marginal)
    if any(term.structure.starts_from_data for term in design.terms):
        return found
    moderate = TOTAL_SD**2 / len(design.column_terms)
    rough = _variances(part, marginal, moderate)
    found, variances = _conditional(design, found, np.where(np.isfinite(rough), rough, moderate))
    variances = np.clip(variances, min(LEAST_SD**2, moderate), LARGEST_SD**2)
    for term, place, own in zip(design.terms, design.term_params, design.term_columns, strict=True):
        found[place] = term.structure.from_covariance(np.diag(variances[own]))
    return found
