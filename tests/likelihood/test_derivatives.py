"""Every integrator's score and information, against differences of its own likelihood."""

import numpy as np
import pytest

from glmmbin._parallel import numerics
from glmmbin.estimators import glm, laplace_ep, quadrature
from glmmbin.families import FAMILIES
from glmmbin.likelihood.gaussian import layout
from glmmbin.likelihood.gaussian.ep import ExpectationPropagation
from glmmbin.likelihood.gaussian.laplace import Laplace
from tests.support import close, design_of, gradient, left_side, simulate

NESTED = ["(1|g)", "(1 + x|g)", "(1|g) + (1|h)", "(0 + factor(g %% 2)||g)"]
CROSSED = ["(1|g) + (1|item)", "(1 + x|g) + (1 + x||item)"]
FIELDS = ["exponential(1|g)", "matern(1 + x|g, nugget=TRUE) + exponential(1|item, by=g)"]


def problem(family, terms):
    extra = {"scale": "~ x"} if family == "ordinal" else {}
    design = design_of(
        f"{left_side(family)} ~ x + {terms}", simulate(1, family, groups=8), family, **extra
    )
    start = glm.starting_values(design, glm.first_guess(design))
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
    rule = quadrature.make_rule(design, nodes, adaptive)
    point = rule.evaluate(params)
    close(point.score, gradient(rule.llf, params), 1e-4)
    close(point.information, -gradient(lambda p: rule.evaluate(p).score, params), 1e-3)


@pytest.mark.parametrize("terms", NESTED[1:3] + CROSSED + FIELDS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    "kind", [Laplace, lambda part: ExpectationPropagation(part, True)], ids=["laplace", "ep"]
)
def test_gaussian_approximations(family, terms, reml, kind):
    design, params = problem(family, terms)
    if reml:
        design, params = design.with_beta_random(), params[design.beta.stop :]
    objective = laplace_ep.objective(design, [kind(part) for part in layout.split(design)])
    close(
        objective(params, 1e-7).score,
        gradient(lambda p: objective(p, 1e-7).llf, params, 1e-4),
        2e-4,
    )
