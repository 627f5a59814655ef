"""Every back end's default starting values, from the model without its random terms."""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.likelihood.base import Likelihood
from glmmbin.optimise import newton

TOTAL_SD = 0.6  # of all the random effects together: moderate, where 1 is a large effect


def first_guess(design: Design) -> Array:
    """beta and phi, by least squares on the family's guess at eta."""
    working = design.family.guess(design.y) - design.offset
    beta = working @ design.x / np.einsum("np,np->p", design.x, design.x)
    return np.append(beta, design.phi_start)


def marginal_fit(fixed: Likelihood) -> newton.Optimum:
    """The maximum of a likelihood with no random terms."""
    return newton.maximise(fixed.surrogate, first_guess(fixed.design), 1e-3, 60)


def starting_values(design: Design, marginal: Array) -> Array:
    """Moderate variances, beside the beta and phi of the fit without random terms."""
    sd = TOTAL_SD / np.sqrt(max(len(design.column_terms), 1))
    theta = [t.structure.from_covariance(sd**2 * np.eye(t.structure.size)) for t in design.terms]
    coefficients = marginal.copy()
    # Without random terms a dispersion may have run to its limit, where it cannot come back.
    highest = np.where(design.has_limit, design.phi_start + 2, np.inf)
    coefficients[design.phi] = np.minimum(marginal[design.phi], highest)
    rho = [spatial.field.transform.start() for spatial in design.spatial_terms]
    return np.concatenate([coefficients, *theta, rho])
