"""The compiled kernel against NumPy's, which the brute-force tests check."""

import numpy as np
import pytest

import glmmbin as gb
from glmmbin import _compiled
from glmmbin._parallel import numerics
from glmmbin.likelihood import choose
from glmmbin.likelihood.quadrature import compiled, integrator, kernel
from tests.support import TOENAIL, close, design_of, load, simulate


def both(design, params, monkeypatch):
    found = []
    for cells in (np.inf, 0):
        monkeypatch.setattr(integrator, "FUSED_CELLS", cells)
        rule, rng = choose.gauss_hermite(design), np.random.default_rng(0)
        rule.counts = rng.choice([3, 7, 13, 59], rule.counts.shape)
        with numerics():
            point = rule.evaluate(params)
            some = rule.scores(rule.counts + 2, rng.uniform(size=rule.forest.n_trees) < 0.5)
        effects = [np.ravel(part) for term in rule.effects(params) for part in term]
        found.append(
            np.concatenate(
                [[point.llf], point.score, point.information.ravel(), some.ravel(), *effects]
            )
        )
    return found


@pytest.mark.parametrize(
    "terms",
    ["(1|g)", "(1 + x|g)", "(1 + x||g)", "(1|g/h)", "(0 + x|g) + (1|h)", "(0 + factor(g %% 2)||g)"],
)
@pytest.mark.parametrize(("groups", "size"), [(40, 4), (5, 900)])
@pytest.mark.parametrize("fixed", ["x + offset(x / 3)", "0"])
def test_every_output_agrees(terms, groups, size, fixed, monkeypatch):
    data = simulate(1, groups=groups, size=size).sample(frac=0.9, random_state=0).sort_values("y")
    design, blocks = design_of(f"y ~ {fixed} + {terms}", data), []
    integrate = kernel.integrate
    monkeypatch.setattr(
        kernel, "integrate", lambda *a: blocks.append(integrator.FUSED_CELLS) or integrate(*a)
    )
    plain, quick = both(design, np.linspace(0.4, 1.2, design.n_params), monkeypatch)
    assert 0 not in blocks
    np.testing.assert_allclose(quick, plain, rtol=1e-7, atol=1e-6)


def test_likelihoods_that_underflow_are_left_to_numpy(monkeypatch):
    design = design_of("y ~ x + (1|g)", simulate(1, size=30))
    plain, quick = both(design, np.array([0, -300, 0.5]), monkeypatch)
    assert plain[0] < -1e5
    np.testing.assert_allclose(quick, plain, rtol=1e-9)


def test_exp_has_twelve_digits_where_it_matters():
    values = np.linspace(-60, 60, 1001)
    compiled._exponentiate(found := values.copy(), len(values))
    np.testing.assert_allclose(found, np.exp(values), rtol=1e-12)


def test_toenail(monkeypatch):
    monkeypatch.setattr(integrator, "FUSED_CELLS", 0)
    fit = gb.glmm(TOENAIL, load("toenail"))
    close(
        [*fit.params, *fit.bse, fit.llf],
        [-1.6183, -0.1608, -0.3910, -0.1368, 0.4343, 0.5839, 0.0444, 0.0680, -625.3975],
        0.002,
    )


def test_a_kernel_compiles_where_nothing_can_be_cached():
    space = {}
    exec("def double(x): return 2 * x", space)  # it has no file, and so no folder
    assert _compiled.compiled(space["double"])(21) == 42
