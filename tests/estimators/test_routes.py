"""Which way the default takes, where another would be ten times slower."""

import numpy as np

import glmmbin as gb
from glmmbin.likelihood import choose
from tests.support import close, design_of, load, simulate


def test_reml_leaves_the_chains_to_small_tables():
    fit = gb.glmm("y ~ x + (1|g)", simulate(1, groups=500, size=2, sd=4), reml=True)
    assert (fit.method, fit.accuracy.estimates < 0.05) == ("quadrature+importance", True)
    formula = "cbind(infected, n - infected) ~ block + factor(density) + variety + (1|plot)"
    assert gb.glmm(formula, load("apple"), reml=True).method == "ep+hmc"


def test_outer_nodes_move_to_the_mean_that_many_inner_levels_set_apart_from_the_mode():
    data = simulate(1, "poisson", groups=4, size=500, sd=0.5).assign(row=lambda d: d.index)
    design = design_of("y ~ x + (1|g) + (1|row)", data, "poisson")
    params, first = np.array([0.2, 0.6, 0.5, 0.7]), choose.gauss_hermite(design)
    found = []
    for rule, outer in (
        (first, 7),
        (choose.gauss_hermite(design, 7), 7),
        (choose.gauss_hermite(design, 7), 81),
    ):
        rule.counts[:] = [[outer], [17]]
        found.append(rule.evaluate(params).llf)
    moved, at_mode, exact = found
    close(moved, exact, 1e-3)
    assert abs(at_mode - exact) > 10 * 1e-3
