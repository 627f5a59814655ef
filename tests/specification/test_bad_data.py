import numpy as np
import pandas as pd
import pytest

import glmmbin as gb
from tests.support import all_estimates, close, simulate

DATA = simulate(1, groups=12)
MODEL = "y ~ x + (1|g)"


def changed(column, row, value, data=DATA):
    values = data[column].astype(object if isinstance(value, str) else float)
    values[row] = value
    return data.assign(**{column: values})


@pytest.mark.parametrize(
    ("formula", "data", "arguments", "message"),
    [
        (MODEL, changed("y", 17, 2), {}, r"not binary.*'y'.*\(2, row 17\).*ordinal"),
        (MODEL, changed("y", 17, 0.5), {}, r"row 17.*weights"),
        (MODEL, DATA.assign(y=DATA.y + 1), {}, r"factor\(y\)"),
        (MODEL, changed("y", 5, "maybe", DATA.assign(y=DATA.y.map({0: "no", 1: "yes"}))), {}, "'maybe', row 5.*ordinal"),
        (MODEL, changed("x", 17, "n/a"), {}, r"'x'.*\('n/a', row 17\).*factor\(x\)"),
        (MODEL, DATA.assign(x=DATA.x.astype(str)), {}, r"numbers as text.*as.numeric\(x\)"),
        ("y ~ item", changed("item", 3, "?"), {}, "row 3"),
        ("y ~ log(x)", changed("x", 2, "low"), {}, "'low', row 2"),
        (MODEL, changed("x", 4, np.inf), {}, r"'x'.*not finite \(inf, row 4\)"),
        ("y ~ log(item)", DATA, {}, r"log\(item\).*not finite.*row 0"),
        ("y ~ I(log(x) > 0)", DATA, {}, "not finite"),
        ("cbind(y, n - y) ~ x", changed("y", 6, 9), {}, "row 6.*cannot exceed"),
        ("y/n ~ x", changed("y", 6, 9), {}, "row 6.*cannot exceed"),
        ("y/n ~ x", changed("y", 6, -1), {}, "negative.*row 6"),
        (MODEL, changed("y", 6, 1.5), {"family": "poisson"}, "not whole.*row 6"),
        (MODEL, changed("y", 6, 0.3), {"weights": "n"}, "whole number of events.*row 6"),
        (MODEL, changed("n", 8, -1), {"weights": "n"}, "weights.*negative.*row 8"),
        (MODEL, DATA, {"weights": [1, 2]}, "72 numbers"),
        (MODEL, DATA, {"weights": DATA.n[::-1]}, "another order"),
        (MODEL, DATA, {"offset": "itme"}, "did you mean 'item'"),
        (MODEL, DATA.assign(y=1), {}, "constant.*not identifiable"),
        (MODEL, DATA.assign(y="a"), {}, "constant"),
        (MODEL, DATA.assign(g=3), {}, "one level.*not identifiable"),
        (MODEL, DATA.assign(g=range(72)), {}, "single observation.*not identifiable"),
        (MODEL, DATA.assign(g=range(72), y=DATA.x**2), {"family": "gaussian"}, "not identifiable"),
        (MODEL, DATA, {"family": "beta_binomial"}, "one trial a row"),
        ("y ~ (1|g) + (1|g)", DATA, {}, "not identifiable"),
        ("y ~ (1|g) + (0 + factor(item %% 2)|g)", DATA, {}, "not identifiable"),
        ("y ~ (1 + I(g %% 2)|g)", DATA, {}, "does not vary within"),
        ("y ~ factor(n)", DATA, {}, "single level"),
        ("y ~ factor(x):factor(g):factor(h)", DATA, {}, "columns.*limit"),
        (MODEL, DATA.assign(y=DATA.item.map("abcabc".__getitem__)), {"family": "ordinal"}, r"ordered\(y, levels"),
        (MODEL, DATA, {"family": "ordinal", "thresholds": "symetric"}, "did you mean 'symmetric'"),
        (MODEL, changed("g", 9, np.nan), {"missing": "raise"}, "'g' has 1 missing value.*row 9"),
        (MODEL, DATA.assign(x=np.nan), {}, "'x' has no values"),
        (MODEL, DATA[:0], {}, "no rows"),
        (MODEL, DATA.to_numpy(), {}, "not ndarray"),
        (MODEL, pd.concat([DATA, DATA.x], axis=1), {}, "several columns called 'x'"),
        (MODEL, {"y": [0, 1], "x": [1], "g": [1, 2]}, {}, "differ in length"),
        (MODEL, DATA.assign(x=[[1]] * 72), {}, "lists"),
    ],
)  # fmt: skip
def test_bad_data_are_named(formula, data, arguments, message):
    with pytest.raises(gb.DataError, match=message):
        gb.GLMM(formula, data, **arguments)


@pytest.mark.parametrize("column", ["y", "x", "g", "n", "item"])
def test_a_missing_value_takes_its_whole_row_out(column):
    def fit(data):
        return gb.glmm(
            "y ~ scale(x) + I(x > 0) + (1|g)", data, weights=data.n / 8 + data.h % 2, offset="item"
        )

    holed, complete = fit(changed(column, [3, 40], np.nan)), fit(DATA.drop([3, 40]))
    close(all_estimates(holed), all_estimates(complete), 1e-9)
    assert holed.nobs == 70
    assert "2 rows with missing values dropped" in str(holed.summary())


def test_a_missing_value_elsewhere_is_of_no_account():
    assert gb.glmm(MODEL, changed("item", 3, np.nan), missing="raise").nobs == 72


def test_rows_of_no_weight_are_left_out_and_counted():
    fit = gb.glmm(MODEL, DATA, weights=DATA.index >= 2)
    close(all_estimates(fit), all_estimates(gb.glmm(MODEL, DATA[2:])), 1e-9)
    assert "2 rows with no weight" in str(fit.summary())


@pytest.mark.parametrize(
    ("labels", "event", "sign"),
    [
        (np.array(["no", "yes"]), "yes", 1),
        (np.array(["Well", "ill"]), "Well", -1),
        (pd.Categorical(["yes", "no"], ["yes", "never", "no"]), "no", 1),
    ],
)
def test_the_second_of_two_labels_is_the_event(labels, event, sign):
    fit = gb.glmm(MODEL, DATA.assign(y=labels[DATA.y]))
    close(fit.params, sign * gb.glmm(MODEL, DATA).params, 1e-6)
    assert f"Event: y = '{event}'" in str(fit.summary())


def test_aliased_columns_are_dropped_and_named():
    with pytest.warns(gb.DesignWarning, match="dropped 'twice'"):
        fit = gb.glmm("y ~ x + twice + (1|g)", DATA.assign(twice=2 * DATA.x - 1))
    close(all_estimates(fit), all_estimates(gb.glmm(MODEL, DATA)), 1e-9)
    assert fit.df_resid == 69
    assert "'twice'" in str(fit.summary())


def test_an_empty_cell_costs_a_degree_of_freedom():
    data = (
        simulate(2, groups=40)
        .assign(a=lambda d: d.item % 3, b=lambda d: d.g % 2)
        .query("a + b < 3")
    )
    with pytest.warns(gb.DesignWarning, match=r"factor\(a\)2:factor\(b\)1"):
        fit = gb.glmm("y ~ factor(a) * factor(b) + (1|g)", data)
    assert fit.anova().to_frame().Df.tolist() == [2, 1, 1]


def test_unused_grades_are_dropped_with_a_warning():
    data = simulate(1, "ordinal")
    with pytest.warns(gb.DesignWarning, match="'9'"):
        fit = gb.glmm(
            MODEL, data.assign(y=pd.Categorical(data.y, [1, 2, 9, 3, 4], ordered=True)), "ordinal"
        )
    close(all_estimates(fit), all_estimates(gb.glmm(MODEL, data, "ordinal")), 1e-9)


@pytest.mark.parametrize(
    "name", ["body mass", "my.x", "größe", "C", "I", "scale", "Intercept", "v0", "lambda"]
)
def test_any_column_name_works(name):
    written = f"`{name}`" if " " in name else name
    fit = gb.glmm(f"y ~ {written} + (1|g)", DATA.rename(columns={"x": name}))
    close(fit.params[written], gb.glmm(MODEL, DATA).params["x"], 1e-9)


@pytest.mark.parametrize("slip", ["Café", "café ", "café.", "cafe\u0301"])
def test_labels_that_look_alike_are_named(slip):
    data = DATA.assign(f=lambda d: d.item.map(dict(enumerate(["café", slip, "tea"] * 2))))
    with pytest.warns(gb.DesignWarning, match=r"kept apart.*factor\(f\)"):
        assert len(gb.glmm("y ~ f", data).params) == 3
    assert len(gb.glmm("y ~ factor(f)", data).params) == 3
