"""A link, a family and a back end each take one definition and one line in a table."""

from dataclasses import replace

import numpy as np
import statsmodels.api as sm
from scipy import optimize

import glmmbin as gb
from glmmbin.estimators import quadrature
from glmmbin.estimators.registry import METHODS, Method
from glmmbin.families import FAMILIES, NegativeBinomial, Poisson
from glmmbin.families.base import Own, columns
from glmmbin.links import LINKS, Link, Logit
from tests.support import close, distance, simulate


class Steep(Link):
    """The logit of twice eta, which halves every estimate."""

    name, symmetric, latent_sd = "steep", True, Logit.latent_sd / 2

    def log_cdf(self, eta, order=0):
        return [2**k * term for k, term in enumerate(Logit().log_cdf(2 * eta, order))]

    def quantile(self, p):
        return Logit().quantile(p) / 2


class Geometric(Poisson):
    """The negative binomial with theta = 1. It has what fitting and a summary need."""

    name = "geometric"

    def log_density(self, obs, eta, order):
        count, weight = columns(obs)
        return Logit().log_likelihood(weight * count, weight, eta, order)

    def constant(self, y):
        return 0.0

    def moments(self, eta, own: Own):
        return np.exp(eta), np.exp(eta) + np.exp(2 * eta)


def simplex(run, *, max_iter=1000):
    """Nelder and Mead's search, on the likelihood alone."""
    rule = quadrature.make_rule(run.design, 31)
    options = {"maxiter": max_iter, "xatol": 1e-6, "fatol": 1e-9}
    params = optimize.minimize(
        lambda p: -rule.llf(p), run.start, method="Nelder-Mead", options=options
    ).x
    return replace(
        quadrature.fit(replace(run, start=params), nodes=31, max_iter=0), method="simplex"
    )


def test_a_link(monkeypatch):
    monkeypatch.setitem(LINKS, "steep", Steep())
    data = simulate(1, item_sd=1.0)
    for terms in ("(1|g)", "(1|g) + (1|item)"):
        steep, logit = (gb.glmm(f"y ~ x + {terms}", data, link=link) for link in ("steep", "logit"))
        close(2 * steep.tidy().estimate, logit.tidy().estimate, 1e-3)
        close(steep.predict(kind="marginal"), logit.predict(kind="marginal"), 1e-4)


def test_a_family(monkeypatch):
    monkeypatch.setitem(FAMILIES, "geometric", Geometric)
    data = simulate(1, NegativeBinomial.name)
    plain = gb.glmm("y ~ x", data, "geometric")
    theirs = sm.GLM(data.y, sm.add_constant(data.x), sm.families.NegativeBinomial(alpha=1)).fit()
    close([*plain.params, plain.llf], [*theirs.params, theirs.llf], 1e-4)
    model = gb.GLMM("y ~ x + (1|g)", data, "geometric")
    assert distance(model.fit("saem"), model.fit()) < 0.1
    assert "geometric ( log )" in str(model.fit().summary())


def test_a_back_end(monkeypatch):
    monkeypatch.setitem(METHODS, "simplex", Method(simplex, quadrature.unsupported_reason))
    model = gb.GLMM("y ~ x + (1|g)", simulate(1))
    fit = model.fit("simplex", max_iter=500)
    assert (fit.method, fit.converged) == ("simplex", True)
    assert distance(fit, model.fit()) < 0.002
