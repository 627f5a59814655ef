"""The closed form from cross-products, against the sparse factor and a dense normal density."""

import numpy as np
import pytest
from scipy import stats

import glmmbin as gb
from glmmbin.likelihood.base import Kind
from glmmbin.likelihood.gaussian import cross_products
from glmmbin.likelihood.gaussian.likelihood import GaussianLikelihood
from tests.support import close, design_of, gradient, pedigree, simulate

DATA = simulate(1, "gaussian", groups=9, slope_sd=0.5, inner_sd=0.7).drop([0, 1, 2, 9, 20])
DATA = DATA.assign(w=1 + DATA.item % 3)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("weights", [None, "frequency", "precision"])
@pytest.mark.parametrize("terms", ["(1|g)", "(x|g) + (1|h)", "(x||g) + (1|item)"])
def test_the_likelihood_and_its_derivatives(terms, weights, reml):
    given = {"weights": "w", "weight_type": weights} if weights else {}
    design = design_of(f"y ~ x + offset(item / 5) + {terms}", DATA, "gaussian", **given)
    design = design.with_beta_random() if reml else design
    params, factored = (
        np.linspace(-0.4, 0.9, design.n_params),
        GaussianLikelihood(design, Kind.LAPLACE),
    )
    assert cross_products.suits(design)
    crossed = cross_products.CrossProducts(design)
    found, expected = crossed.surrogate(params, 0), factored.surrogate(params, 0)
    for ours, theirs in zip(crossed.effects(params), factored.effects(params), strict=True):
        close(ours.mean, theirs.mean, 1e-8)
        close(ours.covariance, theirs.covariance, 1e-8)
    close([found.llf, *found.score], [expected.llf, *expected.score], 1e-8)
    close(found.information, -gradient(lambda p: factored.surrogate(p, 0).score, params), 1e-5)


def test_a_fit_has_the_height_of_the_dense_density():
    fit = gb.glmm("y ~ x + (x|g)", DATA, "gaussian")
    z, same = np.column_stack([np.ones(len(DATA)), DATA.x]), np.equal.outer(*[DATA.g.values] * 2)
    noise = fit.family_params.estimate.iloc[0] ** 2 * np.eye(len(DATA))
    covariance = z @ fit.cov_re["g"].to_numpy() @ z.T * same + noise
    close(fit.llf, stats.multivariate_normal.logpdf(DATA.y, z @ fit.params, covariance), 1e-8)


@pytest.mark.parametrize("reml", [False, True])
def test_a_known_matrix_is_turned_to_its_eigenvectors(reml):
    data, matrix = pedigree(1, "gaussian", size=2)
    formula = "y ~ x + offset(item) + known(1|animal)"
    design = design_of(formula, data[3:], "gaussian", covariance={"animal": matrix})
    design = design.with_beta_random() if reml else design
    assert cross_products.suits(design)
    params = np.linspace(-0.4, 0.9, design.n_params)
    found = cross_products.CrossProducts(design).surrogate(params, 0)
    expected = GaussianLikelihood(design, Kind.LAPLACE).surrogate(params, 0)
    close([found.llf, *found.score], [expected.llf, *expected.score], 1e-6)
