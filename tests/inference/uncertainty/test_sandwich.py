"""Robust errors and sampling weights, against WeMix, sandwich and direct sums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp

import glmmbin as gb
from tests.support import close, gradient, simulate, stored, with_zeros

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


def test_a_regressions_cluster_errors_are_rs_sandwich_or_the_jackknife_of_one_step():
    data, formula = pd.DataFrame(R["data"]), "cbind(event, 6 - event) ~ a + b + x"
    fit = gb.glmm(formula, data.assign(w=1), weights="w", weight_type="sampling", cluster="item")
    assert_allclose(fit.bse, np.ravel(R["robust"]), 1e-4)
    fit = gb.glmm(formula, data, cluster=data.item.to_numpy())
    x = np.column_stack([np.ones(60), pd.get_dummies(data[["a", "b"]], drop_first=True), data.x])
    p, steps = fit.predict().to_numpy(), []
    for item in set(data.item):
        rest = x.T * (data.item != item).to_numpy()
        steps.append(np.linalg.solve(rest * 6 * p * (1 - p) @ x, rest @ (data.event - 6 * p)))
    assert_allclose(fit.bse, np.sqrt(9 / 10 * np.square(steps).sum(axis=0)), 1e-4)


@pytest.mark.parametrize(
    ("family", "arguments"),
    [("ordinal", {}), ("multinomial", {}), ("poisson", {"zero_inflation": "~ x + (1|g)"})],
)
@pytest.mark.parametrize("terms", ["", "+ (1|g)"])
def test_under_a_right_model_robust_errors_are_near_its_own(family, arguments, terms):
    data = simulate(4, family, groups=150, sd=0.7 * bool(terms))
    data = with_zeros(data, 1, sd=1) if arguments else data
    fit = gb.glmm(f"y ~ x {terms}", data, family, **arguments)
    assert_allclose(fit.update(cluster="g").bse, fit.bse, 0.25)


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
    # Equal sampling weights leave the fit as it is, and make every leverage 1 / G.
    robust = plain.update(weights=np.ones(300), weight_type="sampling", cluster=cluster)
    close(robust.cov_params(full=True), expected, 2e-4)
    close(plain.cov_params(full=True), bread, 2e-4)
    assert (robust.df == len(scores) - 1).all()


def test_a_normal_models_robust_errors_are_the_jackknifes_at_its_variances():
    data = simulate(3, "gaussian", groups=15, slope_sd=1).drop([0, 1, 2, 8, 20, 21])
    fit = gb.glmm("y ~ x + (1|g)", data, "gaussian", reml=True, cov_type="robust")
    x, y, g = np.column_stack([np.ones(len(data)), data.x]), data.y.to_numpy(), data.g.to_numpy()
    noise = fit.family_params.estimate.iloc[0] ** 2 * np.eye(len(g))
    left = x.T @ np.linalg.inv(fit.cov_re["g"].iloc[0, 0] * np.equal.outer(g, g) + noise)
    without = [np.linalg.solve(left * (g != k) @ x, left * (g != k) @ y) for k in range(15)]
    gaps = np.array(without) - fit.params.to_numpy()
    assert_allclose(fit.cov_params(), 14 / 15 * gaps.T @ gaps, 1e-4)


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
