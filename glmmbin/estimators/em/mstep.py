"""The M-step that the EM, MCEM and SAEM back ends share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from glmmbin._arrays import Array
from glmmbin.covariance import Spatial
from glmmbin.design import Design, RandomTerm
from glmmbin.estimators.em.estep.expectation import Expectation, Outer, Outers
from glmmbin.optimise import newton

# Multiples of the regression step in theta. It is made at once with beta's, and the two must not
# overshoot together. The latent variable's weights are at least 1.57 times the true curvature.
LATENT_STRETCH, GENERAL_STRETCH = 1.8, 0.8


class Statistics(NamedTuple):
    """The complete-data estimates. For probit they are linear in the sufficient statistics."""

    coefficients: Array  # beta and phi
    covariances: Sequence[Array]  # each term's mean of b b', with b = Lambda u
    outers: Outers  # a field's b b' across its levels, which is its sufficient statistic
    rho: Array  # where the search for the ranges starts

    @staticmethod
    def at(design: Design, params: Array) -> "Statistics":
        covariances = [f @ f.T for f in design.factors(params)]
        return Statistics(params[design.coefficients], covariances, {}, params[design.rho])

    def toward(self, other: "Statistics", gain: float) -> "Statistics":
        pairs = zip(self.covariances, other.covariances, strict=True)
        covariances = [old + gain * (new - old) for old, new in pairs]
        outers = dict(other.outers)
        for key, (field, old) in self.outers.items():
            outers[key] = Outer(field, old + gain * (outers[key].values - old))
        coefficients = self.coefficients + gain * (other.coefficients - self.coefficients)
        return Statistics(coefficients, covariances, outers, other.rho)

    def params(self, design: Design) -> Array:
        params = np.concatenate([self.coefficients, np.zeros(len(design.entries[0])), self.rho])
        for k, (term, covariance) in enumerate(zip(design.terms, self.covariances, strict=True)):
            if term.field:
                blocks = [outer for (owner, _), outer in self.outers.items() if owner == k]
                rho = params[design.term_rho[k]]
                rho[:], covariance = _fit_field(term, blocks, rho)
            params[design.term_params[k]] = term.structure.from_covariance(covariance)
        return params


def expanded(name: str, expand: bool) -> str:
    """An algorithm's name, as the summary prints it."""
    return f"parameter-expanded {name}" if expand else name


def _profile(term: RandomTerm, blocks: list[Outer], rho: Array) -> tuple[float, Array]:
    """The complete-data likelihood of rho, and the covariance of b that maximises it there."""
    log_det, total = 0.0, np.zeros(2 * [term.structure.size])
    for field, values in blocks:
        lower = lapack.dpotrf(field.matrix(rho), lower=True)[0]
        log_det += 2 * np.log(np.diag(lower)).sum()
        half = lapack.dpotri(lower, lower=True)[0]
        total += np.tensordot(values, half + np.tril(half, -1).T)
    covariance = (total + total.T) / (2 * term.n_levels)
    factor = term.structure.factor(term.structure.from_covariance(covariance))
    size = np.log(np.maximum(np.abs(np.diag(factor)), 1e-100)).sum()
    return -len(total) * log_det / 2 - term.n_levels * size, covariance


def _fit_field(term: RandomTerm, blocks: list[Outer], rho: Array) -> tuple[Array, Array]:
    """A field's rho and covariance: a Newton step on equation 7 of De la Cruz et al."""
    value, covariance = _profile(term, blocks, rho)
    if not isinstance(term.field, Spatial):
        return rho, covariance
    h = 0.01
    up, down = (_profile(term, blocks, rho + side)[0] for side in (h, -h))
    slope, bend = (up - down) / (2 * h), abs(2 * value - up - down) / h**2
    for length in (1.0, 0.3):
        moved = rho + length * np.clip(slope / (bend + 1e-9), -0.5, 0.5)
        if (trial := _profile(term, blocks, moved))[0] > value:
            return np.array([term.field.transform.reflect(moved[0])]), trial[1]
    return rho, covariance


def maximise(
    design: Design, params: Array, expected: Expectation, stretch: float, gls: bool
) -> Statistics:
    """The M-step: beta by least squares, generalised if `gls`; each covariance from E[b b'].

    Unless `stretch` is 0, Lambda is first refitted as the regression on z u (Liu, Rubin and Wu
    1998), which is what lets a small variance move.
    """
    coefficients, moved = design.coefficients, params.copy()
    information = expected.marginal if gls else expected.complete
    moved[coefficients] += newton.ascent(information, expected.score[coefficients])[0]
    if stretch:
        moved[design.theta] += (
            stretch * newton.ascent(expected.regression, expected.score[design.theta])[0]
        )
    blocks = zip(design.factors(moved), design.term_columns, design.terms, strict=True)
    covariances = [
        f @ expected.second[columns, columns] @ f.T / term.n_levels for f, columns, term in blocks
    ]
    factors = design.factors(moved)
    outers = {
        key: Outer(field, np.einsum("ac,bd,cdij->abij", factors[key[0]], factors[key[0]], values))
        for key, (field, values) in expected.outers.items()
    }
    return Statistics(moved[coefficients], covariances, outers, params[design.rho])
