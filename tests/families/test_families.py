import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import glmmbin as gb
from glmmbin import families
from glmmbin.families._gamma import log_multiset
from tests.support import close, gradient

ETA = np.array([[-2.0, 0.3, 1.7]])
# family, link, one row of y, extra predictors, the log-density by scipy
CASES = [
    ("binomial", "logit", [3, 4, 2], [], lambda e: stats.binom.logpmf(3, 7, expit(e))),
    ("poisson", None, [4, 2], [], lambda e: stats.poisson.logpmf(4, np.exp(e))),
    ("poisson", None, [0, 2], [], lambda e: stats.poisson.logpmf(0, np.exp(e))),
    ("gaussian", None, [0.4, 2], [np.log(0.7)], lambda e: stats.norm.logpdf(0.4, e, 0.7)),
    ("negative_binomial", None, [4, 2], [np.log(3)], lambda e: stats.nbinom.logpmf(4, 3, 3 / (3 + np.exp(e)))),
    ("negative_binomial", None, [4, 2], [np.log(90)], lambda e: stats.nbinom.logpmf(4, 90, 90 / (90 + np.exp(e)))),
    ("beta_binomial", "logit", [3, 4, 2], [np.log(5)], lambda e: stats.betabinom.logpmf(3, 7, 5 * expit(e), 5 * expit(-e))),
    ("beta_binomial", "logit", [0, 7, 2], [np.log(200)], lambda e: stats.betabinom.logpmf(0, 7, 200 * expit(e), 200 * expit(-e))),
]  # fmt: skip
GRADES = [
    ("ordinal", link, [*ends, 3, 2], [0.9, -0.4, *scale], None)
    for link in ("logit", "probit", "cloglog", "cauchit")
    for ends in ([1, 0], [1, 1], [0, 1])
    for scale in ([], [0.3])
]


@pytest.mark.parametrize(("name", "link", "y", "own", "expected"), CASES)
def test_density_with_its_constant_matches_scipy(name, link, y, own, expected):
    family = families.resolve(name, link)
    value = family.log_density(np.array([y + own], float), ETA, 0)[0] + family.constant(
        np.array([y], float)
    )
    close(value, 2 * expected(ETA), 1e-10)


@pytest.mark.parametrize(("name", "link", "y", "own", "_"), CASES + GRADES)
def test_derivatives_match_differences(name, link, y, own, _):
    family = families.resolve(name, link)

    def derivatives(point):
        """The value, gradient and Hessian in (eta, extra predictors)."""
        obs, eta = np.array([[*y, *point[1:]]]), ETA + point[0]
        value, slope, curvature = (term[0] for term in family.log_density(obs, eta, 2))
        close(family.slope(obs, eta)[0], slope, 1e-12)
        first, cross, second = (part[..., 0, :] for part in family.extra_derivatives(obs, eta))
        hessian = np.array(
            [[curvature, *cross], *([c, *row] for c, row in zip(cross, second, strict=True))]
        )
        return value, np.array([slope, *first]).T, hessian.T

    point = np.array([0.0, *own])
    _, first, second = derivatives(point)
    close(first, gradient(lambda p: derivatives(p)[0], point), 1e-6)
    close(second, gradient(lambda p: derivatives(p)[1], point), 1e-6)


def test_a_category_far_in_either_tail_keeps_its_probability():
    value, slope, curvature = families.resolve("ordinal", "probit").log_density(
        np.array([[1, 1, 1, 1, 0.5, -0.5]]), np.array([[-45.0, 45.0]]), 2
    )
    close(value, float(mpmath.log(mpmath.ncdf(-44.5) - mpmath.ncdf(-45.5))), 1e-9)
    close(np.abs(slope), 44.5 + 1 / 44.5, 1e-3)
    close(curvature, -1, 1e-3)


@pytest.mark.parametrize(
    ("a", "k"),
    [(1e-200, 6), (0.3, 6), (49, 6), (51, 6), (1e6, 6), (1e15, 6), (0.3, 1e10), (300, 1e10)],
)
def test_the_multiset_coefficient_is_precise_at_any_size(a, k):
    with mpmath.workdps(60):
        expected = mpmath.diffs(
            lambda t: mpmath.log(mpmath.rf(mpmath.exp(t), int(k))) - mpmath.loggamma(int(k) + 1),
            mpmath.log(a),
            2,
        )
        found = log_multiset(np.array([a], float), np.array([k], float), 2)
        np.testing.assert_allclose(np.ravel(found), [float(v) for v in expected], 1e-13, 1e-11)


@pytest.mark.parametrize(
    ("family", "link", "message"),
    [
        ("binomal", None, "did you mean 'binomial'"),
        ("binomial", "probbit", "did you mean 'probit'"),
        ("poisson", "logit", "takes the log link"),
        ("binomial", gb.links.Pregibon, "needs its skew"),
    ],
)
def test_a_wrong_name_is_explained(family, link, message):
    with pytest.raises(gb.FitError, match=message):
        families.resolve(family, link)
