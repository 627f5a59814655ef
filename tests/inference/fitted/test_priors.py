import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_expit, logsumexp

import glmmbin as gb
from tests.support import close, simulate

DATA = simulate(2).assign(rare=lambda d: ((d.y == 1) & (d.item == 0)) * 1.0)


def log_likelihood(data, beta, sd):
    """By the trapezoid rule."""
    u = np.linspace(-8, 8, 321)
    eta = (beta[0] + data[["x", "rare"]].to_numpy() @ beta[1:])[:, None] + sd * u
    rows = pd.DataFrame(log_expit((2 * data.y.to_numpy()[:, None] - 1) * eta))
    clusters = rows.groupby(data.g.to_numpy()).sum().to_numpy()
    return (logsumexp(clusters - u**2 / 2, axis=1) + np.log(0.05 / np.sqrt(2 * np.pi))).sum()


@pytest.mark.parametrize(
    ("prior", "sds"),
    [(2, [2, 2]), ({"rare": 1.5}, [np.inf, 1.5]), ("weak", [2.5 / (2 * DATA.x.std(ddof=0)), 2.5])],
)
def test_the_estimate_is_the_maximum_of_the_penalised_likelihood(prior, sds):
    def loss(p):
        return ((p[1:3] / sds) ** 2).sum() / 2 - log_likelihood(DATA, p[:3], p[3])

    best = minimize(loss, [0, 0, 0, 1.0]).x
    fit = gb.glmm("y ~ x + rare + (1|g)", DATA, prior=prior)
    close([*fit.params, *fit.variance_components.estimate], best, 2e-3)
    close(fit.llf, log_likelihood(DATA, best[:3], best[3]), 5e-3)
    assert fit.converged
    assert "fit by exact penalised likelihood" in str(fit.summary())


def test_separation_offers_the_prior():
    with pytest.warns(gb.SeparationWarning, match="'rare'.*prior=\"weak\""):
        gb.glmm("y ~ x + rare + (1|g)", DATA)


def test_a_prior_on_another_effect_does_not_hide_separation():
    with pytest.warns(gb.SeparationWarning, match="'rare'"):
        gb.glmm("y ~ x + rare + (1|g)", DATA, prior={"x": 1})


def test_a_crossed_fit_agrees_with_the_nested_one_when_the_extra_variance_is_zero():
    doubled = pd.concat([DATA.assign(side=0), DATA.assign(side=1)])
    crossed, nested = (
        gb.glmm(f"y ~ x + rare + (1|g){more}", doubled, prior="weak")
        for more in (" + (1|side)", "")
    )
    assert ((crossed.params - nested.params) / nested.bse).abs().max() < 0.05


def test_a_variance_that_would_be_infinite_is_held_too():
    data = DATA.assign(y=DATA.g % 2, rare=DATA.item % 2)
    best = minimize(
        lambda p: ((p[1:] / 2.5) ** 2).sum() / 2 - log_likelihood(data, p[:3], p[3]), [0, 0, 0, 3.0]
    ).x
    fit = gb.glmm("y ~ x + rare + (1|g)", data, prior=2.5)
    close([*fit.params, *fit.variance_components.estimate], best, 0.01)
    assert "half-normal" in str(fit.summary())


def test_the_prior_outlives_a_file_and_an_update(tmp_path):
    fit = gb.glmm("y ~ x + rare + (1|g)", DATA, prior={"rare": 1.5, "x": 3})
    fit.save(tmp_path / "fit")
    assert str(gb.load(tmp_path / "fit").summary()) == str(fit.summary())
    close(
        gb.load(tmp_path / "fit").update(". ~ . - x").params,
        gb.glmm("y ~ rare + (1|g)", DATA, prior={"rare": 1.5}).params,
        1e-3,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"prior": -1}, "above 0"), ({"prior": {"rar": 1}}, "did you mean 'rare'"), ({"prior": 1, "reml": True}, "reml=False"),
     ({"prior": 1, "method": "saem"}, "'auto'")],
)  # fmt: skip
def test_a_wrong_prior_is_explained(arguments, message):
    with pytest.raises(gb.FitError, match=message):
        gb.glmm("y ~ x + rare + (1|g)", DATA, **arguments)
