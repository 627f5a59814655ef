"""Every integrator's score and information, against differences of its own likelihood."""

import numpy as np
import pytest

from glmmbin._parallel import numerics
from glmmbin.covariance import STRUCTURES
from glmmbin.estimators.start.values import first_guess, starting_values
from glmmbin.families import FAMILIES
from glmmbin.likelihood import choose, glm
from glmmbin.likelihood.base import Kind
from tests.extensions.series import Series
from tests.support import close, design_of, gradient, left_side, simulate

NESTED = ["(1|g)", "(1 + x|g)", "(1|g) + (1|h)", "(0 + factor(g %% 2)||g)"]
CROSSED = ["(1|g) + (1|item)", "(1 + x|g) + (1 + x||item)"]
FIELDS = ["exponential(1|g)", "matern(1 + x|g, nugget=TRUE) + exponential(1|item, by=g)"]


def problem(family, terms):
    extra = {"scale": "~ x"} if family == "ordinal" else {}
    design = design_of(
        f"{left_side(family)} ~ x + {terms}", simulate(1, family, groups=8), family, **extra
    )
    start = starting_values(design, first_guess(design))
    return design, start + np.random.default_rng(0).uniform(-0.1, 0.1, len(start))


@pytest.fixture(autouse=True)
def as_in_a_fit():
    with numerics():
        yield


@pytest.mark.parametrize("family", FAMILIES)
def test_without_random_terms(family):
    design, params = problem(family, "item")
    point = glm.evaluate(design, params)
    close(point.score, gradient(lambda p: glm.evaluate(design, p).llf, params), 1e-5)
    close(point.information, -gradient(lambda p: glm.evaluate(design, p).score, params), 1e-4)


@pytest.mark.parametrize("terms", NESTED)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("nodes", "adaptive"), [(4, False), (31, True)])
def test_quadrature(family, terms, nodes, adaptive):
    design, params = problem(family, terms)
    rule = choose.gauss_hermite(design, nodes, adaptive)
    point = rule.evaluate(params)
    close(point.score, gradient(rule.log_likelihood, params), 1e-4)
    close(point.information, -gradient(lambda p: rule.evaluate(p).score, params), 1e-3)


@pytest.mark.parametrize("terms", NESTED[1:3] + CROSSED + FIELDS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("kind", [Kind.LAPLACE, Kind.EP])
def test_gaussian_approximations(family, terms, reml, kind):
    design, params = problem(family, terms)
    if reml:
        design, params = design.with_beta_random(), params[design.beta.stop :]
    objective = choose.choose(design, kind=kind).surrogate
    close(
        objective(params, 1e-7).score,
        gradient(lambda p: objective(p, 1e-7).llf, params, 1e-4),
        2e-4,
    )


@pytest.mark.parametrize("family", ["binomial", "ordinal", "negative_binomial"])
def test_a_structure_that_is_not_linear(family, monkeypatch):
    monkeypatch.setitem(STRUCTURES, "series", Series)
    design, params = problem(family, "series(0 + factor(item %% 3)|g)")
    likelihood = choose.with_structures(choose.gauss_hermite(design, 4, adaptive=False), design)
    point = likelihood.surrogate(params, 0)
    close(point.score, gradient(lambda p: likelihood.llf(p)[0], params), 1e-4)
    close(point.information, -gradient(lambda p: likelihood.surrogate(p, 0).score, params), 1e-3)
