"""A level is known by its value: in the fit, in new rows, in its order and in its label."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import glmmbin as gb
from glmmbin.tables.collation import alphabetical
from tests.support import close, simulate

DATA = simulate(3, "gaussian", groups=8, sd=2)
G = DATA.g.to_numpy()
DAYS = pd.Series(pd.Timestamp("2021-03-05") + pd.to_timedelta(G, "D"))

# Within each list are spellings of the same eight levels.
SPELLINGS = {
    "whole numbers": [G + 5, G + 5.0, np.float32(G + 5), (G + 5).astype(str), pd.Categorical(G + 5)],
    "zeros in front": [G + 5, [f"{k + 5:03}" for k in G]],
    "sixteen digits": [G + 4 * 10**15, G + 4e15, (G + 4 * 10**15).astype(str)],
    "nineteen digits": [G + 2**62, np.uint64(G + 2**62), (G + 2**62).astype(str)],
    "tenths": [(G + 1) / 10, np.float32((G + 1) / 10), ((G + 1) / 10).astype(str)],
    "dates": [DAYS, DAYS.dt.date, DAYS.astype(str), DAYS.astype("category"), DAYS.astype("M8[s]")],
}  # fmt: skip


def fit_with(levels, formula="y ~ x + (1|g)"):
    return gb.glmm(formula, DATA.assign(g=levels), "gaussian")


@pytest.mark.parametrize("formula", ["y ~ x + (1|g)", "y ~ x + factor(g)"])
@pytest.mark.parametrize("kind", SPELLINGS)
def test_new_rows_find_their_level_in_any_spelling(kind, formula):
    expected = fit_with(G, formula).predict()[::-1]
    for fitted_as in SPELLINGS[kind]:
        fit = fit_with(fitted_as, formula)
        for given_as in SPELLINGS[kind]:
            close(fit.predict(DATA.assign(g=given_as)[::-1]), expected, 1e-6)


@pytest.mark.parametrize(
    ("fitted_as", "given_as"),
    [
        ([f"{k:03}" for k in G], G.astype(str)),
        ([f"Plot {k}" for k in G], [f"plot {k} " for k in G]),
        ([f"Évry{k}" for k in G], [f"Evry{k}" for k in G]),
        (DAYS, DAYS + pd.Timedelta(hours=1)),
        (DAYS, DAYS.dt.strftime("%d/%m/%Y")),
    ],
)
def test_a_level_that_nearly_matches_is_named(fitted_as, given_as):
    with pytest.warns(gb.DesignWarning, match="not taken for the fitted level"):
        fit_with(fitted_as).predict(DATA.assign(g=given_as))


def test_a_level_that_is_plainly_new_is_averaged_over_in_silence():
    fit = fit_with(G)
    close(fit.predict(DATA.assign(g=99)), fit.predict(kind="marginal"), 1e-9)


def test_identifiers_that_are_one_number_stay_two_levels():
    names = np.array(["7", "007", "07", "7.0", "1", "2", "3", "4"])
    fit = fit_with(names[G])
    close(fit.predict(DATA.assign(g=names[G])), fit_with(G).predict(), 1e-6)


@given(
    st.lists(
        st.floats(allow_nan=False, allow_infinity=False).map(lambda v: v + 0),
        min_size=8,
        max_size=8,
        unique=True,
    )
)
@pytest.mark.filterwarnings("ignore:.*digits")
def test_any_distinct_numbers_are_distinct_levels(values):
    levels = np.array(values)[G]
    fit = fit_with(levels)
    assert fit.ranef().to_frame().level.nunique() == 8
    close(fit.predict(DATA.assign(g=levels)), fit_with(G).predict(), 1e-4)


# As sort() of R 4 gives them in en_US.UTF-8.
R_ORDER = [
    "_x", "-1", "(0,5]", "<10", ">20", "1", "10-20", "2", "a", "A", "a b", "Aarau", "ab", "Ægir",
    "Århus", "b", "échec", "Eden", "élevé", "Évry", "faible", "Łódź", "Øst", "oz", "Straße", "strasz",
    "succès", "Zug",
]  # fmt: skip


@given(st.permutations(R_ORDER))
def test_text_is_sorted_as_r_sorts_it(names):
    assert [names[k] for k in alphabetical(names)] == R_ORDER


def stated(form):
    order = ["low", "mid", "high"]
    frame = DATA.assign(f=pd.Categorical.from_codes(DATA.item % 3, order))
    if form == "polars":
        return pl.from_pandas(frame.astype({"f": str})).cast({"f": pl.Enum(order)})
    if form == "backed by Arrow":
        return pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")
    if form == "Parquet":
        return gb.read_table(io.BytesIO(frame.to_parquet()))
    return pa.Table.from_pandas(frame) if form == "Arrow" else frame


@pytest.mark.parametrize("form", ["pandas", "polars", "Arrow", "backed by Arrow", "Parquet"])
def test_a_stated_order_is_kept_from_every_source(form):
    fit = gb.glmm("y ~ f", stated(form), "gaussian")
    assert fit.params.index.tolist() == ["(Intercept)", "fmid", "fhigh"]


@pytest.mark.parametrize("days", SPELLINGS["dates"], ids=lambda days: str(days.dtype))
def test_a_date_prints_as_a_date(days):
    assert "2021-03-06 " in str(fit_with(days).ranef())
    fit = fit_with(days, "y ~ factor(g)")
    assert fit.params.index[1] == "factor(g)2021-03-06"
    assert "2021-03-05 - 2021-03-06 " in str(fit.emmeans("g").pairwise("none"))


def test_a_moment_is_one_level_in_every_zone():
    moments = DAYS.dt.tz_localize(datetime.UTC)
    fit = fit_with(moments)
    close(fit.predict(DATA.assign(g=moments.dt.tz_convert("Asia/Tokyo"))), fit.predict(), 1e-9)


def test_a_formula_may_name_a_level_of_the_index():
    fit = gb.glmm("y ~ x + (1|g)", DATA.set_index(["g", "item"]), "gaussian")
    close(fit.predict(DATA.set_index("g")), fit_with(G).predict(), 1e-9)
    assert len(gb.glmm("y ~ .", DATA.set_index("g")[["y", "x"]], "gaussian").params) == 2
