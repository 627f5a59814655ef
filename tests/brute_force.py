"""Likelihoods by the trapezoid rule on dense grids, with densities from scipy.stats.

Nothing here uses the package, so that it is an independent check.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import logsumexp

from tests.distributions import CDFS
from tests.support import gradient


def grid(step, reach=7.0):
    u = np.arange(-reach, reach + step / 2, step)
    return u, stats.norm.logpdf(u) + np.log(step)


def bernoulli(y, link="logit"):
    """The log-density of (rows, ...) linear predictors."""

    def density(eta, rows=slice(None)):
        event = np.asarray(y)[rows].reshape(-1, *[1] * (eta.ndim - 1)) == 1
        with np.errstate(all="ignore"):
            return np.where(event, CDFS[link].logcdf(eta), CDFS[link].logsf(eta))

    return density


def sums(values, labels):
    codes = pd.factorize(np.asarray(labels))[0]
    totals = np.zeros((codes.max() + 1, *values.shape[1:]))
    np.add.at(totals, codes, values)
    return totals


def clustered(density, fixed, sd, groups, step=0.1):
    u, log_prior = grid(step)
    return logsumexp(sums(density(fixed[:, None] + sd * u), groups) + log_prior, axis=1).sum()


def nested(density, fixed, sds, outer, inner, step=0.4):
    u, log_prior = grid(step)
    eta = fixed[:, None, None] + sds[0] * u[:, None] + sds[1] * u
    by_inner = logsumexp(sums(density(eta), inner) + log_prior, axis=2)
    parents = pd.Series(np.asarray(outer)).groupby(np.asarray(inner), sort=False).first()
    return logsumexp(sums(by_inner, parents) + log_prior, axis=1).sum()


def slopes(density, fixed, factor, x, groups, step=0.4):
    u, log_prior = grid(step)
    pairs = np.array(list(product(u, u))).T
    eta = fixed[:, None] + np.column_stack([np.ones(len(x)), x]) @ factor @ pairs
    log_priors = np.add.outer(log_prior, log_prior).ravel()
    return logsumexp(sums(density(eta), groups) + log_priors, axis=1).sum()


def crossed(density, fixed, sds, subject, item, step=0.35):
    """A full grid over the few items' effects, and given those a grid for each subject."""
    u, log_prior = grid(step, 5.6)
    table = density(fixed[:, None, None] + sds[0] * u[:, None] + sds[1] * u)
    n_items, total = item.max() + 1, 0
    for s in np.unique(subject):
        joint = log_prior.reshape(-1, *[1] * n_items)
        for i in range(n_items):
            cell = table[(subject == s) & (item == i)].sum(axis=0)
            joint = joint + cell.reshape(len(u), *[len(u) if k == i else 1 for k in range(n_items)])
        total = total + np.log(np.exp(joint).sum(axis=0) + 1e-300)
    return logsumexp(total + sum(np.ix_(*[log_prior] * n_items)))


def maximum(llf, start):
    """The estimates, their standard errors and the log-likelihood."""
    best = optimize.minimize(lambda p: -llf(p), start, jac=lambda p: -gradient(llf, p), tol=1e-5).x
    hessian = gradient(lambda p: gradient(llf, p, 1e-3), best, 1e-3)
    return best, np.sqrt(np.diag(np.linalg.inv(-hessian))), llf(best)


def correlated(density, linear, size, start, flat=0, power=15):
    """The likelihood of `size` standard normal effects, as a function of the parameters.

    `linear(params)` gives the fixed part of eta and the matrix of the effects, whose last `flat`
    have a flat prior. It is importance sampling on Sobol points, from a t about the mode at `start`.
    """
    prior = np.arange(size) < size - flat

    def log_joint(params, u):
        fixed, matrix = linear(params)
        eta = fixed[:, None] + matrix @ u
        return density(eta, params).sum(axis=0) + stats.norm.logpdf(u[prior]).sum(axis=0)

    def slope(u):
        steps = 1e-5 * np.eye(size)
        return (log_joint(start, u[:, None] + steps) - log_joint(start, u[:, None] - steps)) / 2e-5

    mode = optimize.minimize(
        lambda u: -log_joint(start, u[:, None])[0], np.zeros(size), jac=lambda u: -slope(u)
    ).x
    root = 1.1 * np.linalg.cholesky(np.linalg.inv(-gradient(slope, mode, 1e-3)))
    points = stats.t.ppf(stats.qmc.Sobol(size, rng=1).random(2**power), 12).T
    log_proposal = stats.t.logpdf(points, 12).sum(axis=0) - np.log(np.diag(root)).sum()
    u = mode[:, None] + root @ points
    return lambda params: logsumexp(log_joint(params, u) - log_proposal) - power * np.log(2)


def newton(llf, point, step=2e-3):
    """The standard errors at `point`, and its distance from the maximum in them."""
    centre, moves = llf(point), step * np.eye(len(point))
    up, down = (np.array([llf(point + sign * m) for m in moves]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * centre)
    for j, k in zip(*np.triu_indices(len(point), 1), strict=True):
        both = llf(point + moves[j] + moves[k]) + llf(point - moves[j] - moves[k]) - 2 * centre
        hessian[j, k] = hessian[k, j] = (both - hessian[j, j] - hessian[k, k]) / 2
    covariance = np.linalg.inv(-hessian / step**2)
    se = np.sqrt(np.diag(covariance))
    return se, covariance @ (up - down) / (2 * step) / se
