"""Robust errors and sampling weights, against WeMix, sandwich and direct sums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp

import glmmbin as gb
from tests.support import close, gradient, simulate, stored

R = stored("small_samples")
SURVEY = pd.DataFrame(R["survey"])
WEIGHTS = {"weights": "w1", "group_weights": {"school": "w2"}}


@pytest.mark.parametrize("case", R["surveys"], ids=lambda case: case["formula"])
def test_weighted_fits_are_those_of_wemix(case):
    levels = dict([("school", "w2"), ("region", "w3")][: case["levels"] - 1])
    fit = gb.glmm(case["formula"], SURVEY, case["family"], weights="w1", group_weights=levels)
    estimate, se = np.transpose(case["coefficients"])
    close((fit.params - estimate) / se, 0, 0.005)
    assert_allclose(fit.bse, se, 0.01)
    variances = [matrix.iloc[0, 0] for matrix in fit.cov_re.values()]
    assert_allclose(variances, np.ravel(case["variances"])[: len(variances)], 0.002)
    close(fit.llf, case["llf"], 0.01)


def test_a_regressions_cluster_errors_are_those_of_rs_sandwich():
    data = pd.DataFrame(R["data"])
    fit = gb.glmm("cbind(event, 6 - event) ~ a + b + x", data, cluster="item")
    assert_allclose(fit.bse, np.ravel(R["robust"]), 1e-4)
    close(fit.update(cluster=data.item.to_numpy()).bse, fit.bse, 1e-12)


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_the_sandwich_is_made_of_the_scores_of_direct_integrals(cluster):
    data = simulate(3, slope_sd=1.5, size=10).assign(pair=lambda d: d.g // 2)
    plain, grid = gb.glmm("y ~ x + (1|g)", data), np.linspace(-8, 8, 321)

    def by_group(p):
        eta = (p[0] + p[1] * data.x.to_numpy())[:, None] + p[2] * grid
        rows = np.log(expit((2 * data.y.to_numpy()[:, None] - 1) * eta))
        return logsumexp(rows.reshape(30, 10, -1).sum(axis=1) - grid**2 / 2, axis=1)

    point = plain.tidy().estimate.to_numpy()
    scores = gradient(by_group, point).reshape(-1, 2 if cluster else 1, 3).sum(axis=1)
    bread = np.linalg.inv(-gradient(lambda p: gradient(by_group, p).sum(axis=0), point, 1e-3))
    expected = len(scores) / (len(scores) - 1) * bread @ scores.T @ scores @ bread
    robust = plain.update(cov_type="robust", cluster=cluster)
    close(robust.cov_params(full=True), expected, 2e-4)
    close(plain.cov_params(full=True), bread, 2e-4)
    assert (robust.df == len(scores) - 1).all()


def test_whole_weights_are_copies_and_their_unit_changes_nothing():
    data = SURVEY[:180].assign(w1=lambda d: np.ceil(d.w1), w2=lambda d: np.floor(d.w2))
    rows = data.loc[data.index.repeat(data.w1)]
    copies = pd.concat(rows[rows.w2 > k].assign(copy=k) for k in range(4))
    fit = gb.glmm("count ~ x + (1|school)", data, "ordinal", **WEIGHTS)
    same = gb.glmm("count ~ x + (1|school:copy)", copies, "ordinal")
    close(fit.tidy().estimate, same.tidy().estimate, 2e-3)
    larger = fit.update(data=data.assign(w2=1000 * data.w2))
    close(larger.tidy()[["estimate", "se"]], fit.tidy()[["estimate", "se"]], 1e-6)


@pytest.mark.parametrize(("scale", "power"), [("size", 0), ("effective", 1)])
def test_scaled_weights_are_those_scaled_by_hand(scale, power):
    sums = [(SURVEY.w1**k).groupby(SURVEY.school).transform("sum") for k in (power, power + 1)]
    fit = gb.glmm("yes ~ x + (1|school)", SURVEY, **WEIGHTS, weight_scale=scale)
    by_hand = SURVEY.assign(w1=SURVEY.w1 * sums[0] / sums[1])
    close(fit.params, gb.glmm("yes ~ x + (1|school)", by_hand, **WEIGHTS).params, 1e-8)


def test_a_pseudo_likelihood_gives_no_ratios_and_says_why():
    fit = gb.glmm("yes ~ x + (1|school)", SURVEY, **WEIGHTS)
    for refused in (
        lambda: fit.aic,
        lambda: fit.aicc,
        lambda: fit.anova(test="lrt"),
        lambda: gb.anova(fit.update(". ~ . - x"), fit),
        lambda: fit.conf_int(method="profile"),
        fit.check,
    ):
        with pytest.raises(gb.FitError, match="pseudo-likelihood"):
            refused()
    close(fit.anova(test="wald").to_frame().loc["x", "F"], fit.tvalues["x"] ** 2, 1e-8)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("(1|region)", {"cluster": "school"}, "splits the grouping 'region': row 0 and row 6"),
        ("(1|school)", {"cluster": "shcool"}, "no column 'shcool'"),
        ("(1|region)", {"group_weights": {"region": "w2"}}, "varies within a level of 'region'"),
        ("(1|region)", {"group_weights": {"school": "w2"}}, "no grouping 'school'"),
        ("(1|school) + (1|count)", WEIGHTS, "nested"),
        ("(1|school) + (1|count)", {"cov_type": "robust"}, "independent clusters"),
        ("(1|school)", WEIGHTS | {"reml": True}, "REML has no form"),
    ],
)
def test_bad_clusters_and_weights_are_refused(formula, arguments, message):
    with pytest.raises((gb.DataError, gb.FitError), match=message):
        gb.glmm(f"yes ~ x + {formula}", SURVEY, **arguments)
