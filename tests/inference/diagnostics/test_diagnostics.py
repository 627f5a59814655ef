import numpy as np
import pytest
from scipy import optimize, stats

import glmmbin as gb
from glmmbin.families import FAMILIES
from tests.support import CARROT, STRAWBERRY, TOENAIL, close, fitted, left_side, load, simulate


@pytest.mark.parametrize("family", FAMILIES)
def test_quantile_residuals_are_uniform_under_the_true_model(family):
    data = simulate(1, family, groups=300, size=3, sd=0.7)
    fit = gb.glmm(f"{left_side(family)} ~ x + (1|g)", data, family)
    # One row of each group, since a group's residuals share its effect.
    assert stats.kstest(fit.residuals("quantile", n=100)[::3], "uniform").pvalue > 0.001


def test_they_are_not_under_a_wrong_one():
    fit = gb.glmm("y ~ x + (1|g)", simulate(1, "negative_binomial", groups=150, sd=0.3), "poisson")
    assert stats.kstest(fit.residuals("quantile", n=100), "uniform").pvalue < 1e-4


def test_deviance_residuals_add_up_to_the_deviance():
    fit = fitted("cbind(c1, c2, c3, c4) ~ isolate + genotype", "fusarium", "ordinal", "probit")
    close((fit.residuals() ** 2).sum(), 34.766, 0.005)
    assert 0 < fit.hat_values().min() < fit.hat_values().max() < 1
    close(fit.hat_values().sum(), len(fit.params) + 1, 1e-8)


def test_an_ordinal_response_residual_is_the_score_less_its_expectation():
    fit, counts = (
        fitted(STRAWBERRY, "strawberry", "ordinal"),
        load("strawberry")[["c1", "c2", "c3"]].to_numpy(),
    )
    close(
        fit.residuals("response"),
        (counts / counts.sum(axis=1)[:, None] - fit.predict()) @ [1, 2, 3],
        1e-12,
    )


@pytest.mark.parametrize("family", ["negative_binomial", "beta_binomial"])
def test_residuals_of_overdispersed_families(family):
    data = simulate(1, family, groups=4)
    fit = gb.glmm(f"{left_side(family)} ~ x", data, family)
    own, means = fit.family_params.estimate.item(), fit.predict().to_numpy()

    def law(mean):
        return (
            stats.nbinom(own, own / (own + mean))
            if family[0] == "n"
            else stats.betabinom(8, own * mean, own * (1 - mean))
        )

    close(fit.residuals("pearson"), (data.y - law(means).mean()) / law(means).std(), 1e-8)
    bounds = 1e-9, 99 if family[0] == "n" else 1 - 1e-9
    best = [
        -optimize.minimize_scalar(
            lambda m, y=y: -law(m).logpmf(y), bounds=bounds, options={"xatol": 1e-9}
        ).fun
        for y in data.y[:6]
    ]
    close(fit.residuals()[:6] ** 2, 2 * (best - law(means).logpmf(data.y)[:6]), 1e-5)


def test_standardised_effects_have_a_variance_of_one():
    fit = gb.glmm("y ~ x + (1|g)", simulate(1, groups=2000, size=3))
    assert fit.ranef()["g"].std().item() < 0.7 * fit.variance_components.estimate[0]
    close(fit.ranef_residuals()["g"].std(), 1, 0.03)


def test_jansens_outlying_dish():
    formula = (
        "buds ~ genotype * medium + (1|genotype:medium:dish) + (1|genotype:medium:dish:explant)"
    )
    dishes = (
        fitted(formula, "cucumis", "poisson").ranef_residuals()["genotype:medium:dish"].iloc[:, 0]
    )
    first = load("cucumis").query("genotype == 'G1' and medium == 'M3'").dish.iloc[0]
    assert dishes.idxmax() == f"G1:M3:{first}"


def test_the_carrot_deviance_is_in_line_with_its_simulations_only_with_the_plots():
    mixed = fitted(CARROT, "carrot", "binomial", "probit").goodness_of_fit(40).to_frame()
    close(mixed.observed, 168.874, 0.005)
    assert mixed["Pr(>boot)"].iloc[1] > 0.05  # Jansen finds it in line given the plots' sd
    assert mixed.sd.iloc[1] < mixed.sd.iloc[0]
    plain = (
        gb.glmm(CARROT.removesuffix(" + (1|plot)"), load("carrot"), link="probit")
        .goodness_of_fit(40)
        .to_frame()
    )
    close(plain["Pr(>boot)"], 1 / 41, 1e-12)
    close(plain.expected, 62, 8)  # the residual degrees of freedom


@pytest.mark.parametrize(
    ("family", "overdispersed"), [("poisson", False), ("negative_binomial", True)]
)
def test_overdispersion(family, overdispersed):
    fit = gb.glmm("y ~ x + (1|g)", simulate(1, family), "poisson")
    row = fit.overdispersion_test(39).to_frame().iloc[0]
    close(row.Chisq, ((simulate(1, family).y - fit.predict()) ** 2 / fit.predict()).sum(), 1e-8)
    assert (row["Pr(>Chisq)"] < 0.03, row["Pr(>boot)"] < 0.03) == (overdispersed, overdispersed)


def test_binary_rows_cannot_be_overdispersed():
    with pytest.raises(gb.FitError, match="single trials"):
        fitted(TOENAIL, "toenail").overdispersion_test()


def test_influence_finds_the_odd_cluster():
    data = simulate(1, "gaussian", groups=12)
    data = data.assign(y=data.y + 4 * data.x * (data.g == 5))
    fit, without = (gb.glmm("y ~ x + (1|g)", d, "gaussian") for d in (data, data[data.g != 5]))
    table, change = fit.influence(), fit.params - without.params
    assert table.cooks_distance.idxmax() == 5
    close(table.cooks_distance[5], change @ np.linalg.solve(fit.cov_params(), change) / 2, 1e-3)
    assert table.rows.tolist() == [6] * 12


def test_a_cluster_that_alone_has_a_level_is_reported():
    fit = gb.glmm("y ~ I(g == 0) + (1|g)", simulate(1, "gaussian", groups=6), "gaussian")
    with pytest.warns(gb.ConvergenceWarning, match="1 of 6 refits failed"):
        assert fit.influence().cooks_distance.isna().tolist() == [True] + [False] * 5
