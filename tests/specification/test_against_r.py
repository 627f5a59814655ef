"""The matrices of R and lme4, as tests/r/make_formulas.R stored them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmmbin as gb
from glmmbin import families, specification
from glmmbin.specification import encoding, random_terms
from tests.support import close

R = json.loads((Path(__file__).parents[1] / "r" / "formulas.json").read_text())
TABLE, NEW = pd.DataFrame(R["table"]), pd.DataFrame(R["new"])


def specify(right, **arguments):
    return specification.specify(f"y ~ {right}", TABLE, families.resolve("binomial"), **arguments)


def fixed(right, **arguments):
    return specification.fixed_matrix(specify(right, **arguments))


def cases(key):
    return pytest.mark.parametrize("case", R[key], ids=lambda c: c.get("formula", c.get("kind")))


@cases("matrices")
def test_model_matrix(case):
    matrix = fixed(case["formula"])
    assert matrix.labels == case["labels"]
    close(matrix.values, case["values"], 1e-7)


@cases("matrices")
def test_one_row_is_encoded_as_it_was_in_the_fit(case):
    model = specification.build(specify(case["formula"]))
    expected = np.array(case["values"])[:, model.fixed_kept]
    close(encoding.encode(model, TABLE[20:21], "typical").x, expected[20:21], 1e-7)
    if "new" in case:  # beyond the range of the data
        close(encoding.encode(model, NEW, "typical").x, case["new"], 1e-7)


@cases("codings")
def test_the_contrasts_argument(case):
    matrix = fixed("a * g + b", contrasts=dict.fromkeys("ag", case["kind"]))
    assert matrix.labels == case["labels"]
    close(matrix.values, case["values"], 1e-7)


def by_effect(group, columns, levels, z):
    """Each column of Z under its name. lme4 calls a nested grouping h:g, where we call it g:h."""
    names = [
        (frozenset(zip(group.split(":"), str(level).split(":"), strict=True)), c)
        for level in levels
        for c in columns
    ]
    return dict(zip(names, np.transpose(z), strict=True))


@cases("random")
def test_random_effect_matrix(case):
    spec, ours, theirs = specify(case["formula"]), {}, {}
    main = {"": [random_terms.Destination("", 0, 1.0)]}
    for random in spec.formula.random:
        term, labels = random_terms.build(random, spec.formula.random, spec.frame, main)
        levels, codes = labels.levels()
        thin = term.z @ np.linalg.inv(term.basis)
        z = np.hstack([(term.codes == code)[:, None] * thin for code in codes])
        ours |= by_effect(labels.group, labels.columns, levels, z)
    for term in case["terms"]:
        theirs |= by_effect(**term)
    assert set(ours) == set(theirs)
    close([ours[name] for name in theirs], list(theirs.values()), 1e-7)
    if len(case["terms"]) == 1:
        assert list(ours) == list(theirs)


@pytest.mark.parametrize(
    ("python", "r"),
    [
        ("C(dose)", "factor(dose)"),
        ("C(a, Sum)", "C(factor(a), sum)"),
        ("C(a, Helmert())", "C(factor(a), helmert)"),
        ("C(g, Poly)", "C(factor(g), poly)"),
        ("C(a, Treatment('low'))", "relevel(factor(a), ref = 'low')"),
        ("C(a, Treatment(reference=1))", "relevel(factor(a), 2)"),
        ("C(a, levels=['low', 'high', 'ctl'])", "factor(a, levels = c('low', 'high', 'ctl'))"),
        ("np.log(z)", "log(z)"),
        ("np.power(x, 2)", "I(x^2)"),
        ("I(x**2)", "I(x^2)"),
        ("center(x)", "I(x - mean(x))"),
        ("np.where(x > 0, z, 0)", "ifelse(x > 0, z, 0)"),
        ("my.var * Q('body mass')", "my.var * `body mass`"),
    ],
)
def test_python_spellings(python, r):
    (case,) = (case for case in R["matrices"] if case["formula"] == r)
    close(fixed(python).values, case["values"], 1e-7)


def test_a_column_comes_before_a_constant_for_good():
    data = TABLE.rename(columns={"z": "T", "x": "sum"})
    fit = gb.glmm("y ~ I(T * sum) + C(b, sum)", data)
    close(fit.params, gb.glmm("y ~ I(z * x) + C(b, sum)", TABLE).params, 1e-9)
    with pytest.raises(gb.DataError, match="no column 'T'"):
        fit.predict(data.drop(columns="T"))


def test_a_dot_is_spelt_out_and_what_is_taken_away_costs_no_rows():
    data = TABLE[["y", "x", "b", "g"]].assign(notes=None)
    fit = gb.glmm("y ~ . - g - notes + (1|g)", data)
    assert "Formula: y ~ x + b + (1|g)\n" in str(fit.summary())
    with pytest.warns(gb.DesignWarning, match="write . - g"):
        gb.GLMM("y ~ . - notes + (1|g)", data)
    with pytest.raises(gb.FormulaError, match="did you mean 'notes'"):
        gb.GLMM("y ~ . - ntoes", data)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("cut(x, c(0, 1))", r"'x' has \d+ values that are in none of the intervals \(first: .*row \d"),
        ("cut(x, c(-9, 0, 0, 9))", "breaks are equal"),
        ("cut(x, 3, labels = c('a', 'b'))", "labels needs 3 values"),
        ("ns(x, knots = 99)", "all between"),
        ("bs(x, df = 2)", "df must be a whole number from 3"),
        ("ns(a, 2)", "not numbers"),
        ("C(a, Treatment('lw'))", "did you mean 'low'"),
        ("C(a, 'helmet')", "did you mean 'helmert'"),
        ("C(a, contr.sum(4))", "has 3 levels"),
        ("factor(h, 1:1e9)", "under 10,000 values"),
        ("as.Date(a)", "not of the form"),
        ("interaction(ifelse(flag, 'u.v', 'u'), ifelse(flag, 'w', 'v.w'))", "would both be 'u.v.w'"),
        ("x[1]", "cannot pick out rows"),
        ("T", "no column 'T'"),
    ],
)  # fmt: skip
def test_a_misused_function_is_explained(right, message):
    with pytest.raises((gb.FormulaError, gb.DataError), match=message):
        fixed(right)


def test_contrasts_outlive_an_update_and_a_file(tmp_path):
    gb.glmm("z ~ a + b + x", TABLE, "gaussian", contrasts="sum").save(tmp_path / "fit")
    assert list(gb.load(tmp_path / "fit").update(". ~ . - b").params.index) == [
        "(Intercept)",
        "a1",
        "a2",
        "x",
    ]
    with pytest.raises(gb.DataError, match="'x' is not among the model's factors"):
        fixed("a + x", contrasts={"x": "sum"})


def test_dates_as_text_are_pointed_out():
    with pytest.warns(gb.DesignWarning, match=r"as.Date\(day\)"):
        gb.GLMM("y ~ day", TABLE)
