"""What spatial and known terms accept, and how they refuse the rest."""

import numpy as np
import pandas as pd
import pytest

import glmmbin as gb
from tests.support import design_of, mapped, pedigree

DATA = mapped(1, sites=12)
ANIMALS, KIN = pedigree(1)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("exponential(east, north)", "holds a random term"),
        ("exponential(1|east + north)", "must be a column"),
        ("exponential(1|east, east)", "named twice"),
        ("exponential(1|east, north, nu=1)", "no option 'nu'"),
        ("exponential(1|east, north, nuget=TRUE)", "did you mean 'nugget'"),
        ("exponential(1|east, north, nugget=1)", "TRUE or FALSE"),
        ("exponential(1|east, lonlat=TRUE)", "two coordinates"),
        ("exponential(1|east, by=2)", "takes a column"),
        ("exponential(1|east, nort)", "did you mean 'north'"),
        ("exponental(1|east, north)", "did you mean 'exponential'"),
        ("matern(1|east, nu=0)", "from 0.1 to 10"),
        ("matern(1|east, nu=x)", "from 0.1 to 10"),
        ("x:exponential(1|east)", "can only be added"),
        ("known(1|g, item)", "one grouping"),
    ],
)
def test_a_miswritten_term(term, message):
    with pytest.raises(gb.FormulaError, match=message):
        gb.GLMM(f"y ~ {term}", DATA)


@pytest.mark.parametrize(
    ("term", "data", "message"),
    [
        ("exponential(1|east, north)", DATA.assign(east=DATA.east.mask(DATA.index == 7)), "'east' has 1 missing coordinate .first: row 7"),
        ("exponential(1|east, north)", DATA.assign(east=np.inf), "not finite"),
        ("exponential(1|east, north)", DATA.assign(east="12 E"), "'east' has 72 values that are not numbers"),
        ("exponential(1|east, north, lonlat=TRUE)", DATA.assign(north=DATA.north + 95), "'north' has 72 values that are outside -90 to 90"),
        ("exponential(1|east, north, lonlat=TRUE)", DATA.assign(east=5e6 * DATA.east), "not a longitude"),
        ("exponential(1|east, north, nugget=TRUE)", DATA[DATA.item == 0], "single observation, so the nugget is not identifiable"),
        ("exponential(1|east, north)", DATA[DATA.g < 2], "too few sites"),
        ("exponential(1|east, by=g)", DATA, "too few sites"),
        ("exponential(1|east) + exponential(1|east)", DATA, "not identifiable"),
        ("exponential(1|east)", {"y": np.arange(400_000) % 2, "east": np.arange(400_000)}, "400,000 sites, and the limit is 300,000; round"),
    ],
)  # fmt: skip
def test_coordinates_that_cannot_be_used(term, data, message):
    with pytest.raises(gb.DataError, match=message):
        gb.GLMM(f"y ~ {term}", data)


def test_a_row_that_is_dropped_anyway_needs_no_coordinates():
    data = DATA.astype(float).mask(DATA.index.to_series() == 3, axis=0)
    assert design_of("y ~ exponential(1|east, north)", data).n_rows == len(DATA) - 1


def test_rows_at_one_place_share_a_site():
    rounded = DATA.assign(east=DATA.east * (1 + 1e-15 * DATA.item))
    assert design_of("y ~ exponential(1|east, north)", rounded).terms[0].n_levels == 12
    globe = {
        "y": [0, 1] * 4,
        "lon": [180, -180, 0, 360, 10, 50, 20, 30],
        "lat": [5, 5, 0, 0, 90, 90, 1, 2],
    }
    assert design_of("y ~ exponential(1|lon, lat, lonlat=TRUE)", globe).terms[0].n_levels == 5


def changed(row, column, value):
    matrix = KIN.copy()
    matrix.loc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "needs its matrix"),
        (KIN, "must be a dict"),
        ({"animals": KIN}, "did you mean 'animal'"),
        ({"animal": KIN.to_numpy()}, "must be a pandas DataFrame"),
        ({"animal": KIN.iloc[1:, 1:]}, "lacks 1 label that the data have .'a0'"),
        ({"animal": KIN.iloc[1:]}, "must be square"),
        (
            {"animal": KIN.rename(index={"a1": "a0"}, columns={"a1": "a0"})},
            "repeats the labels 'a0'",
        ),
        ({"animal": changed("a0", "a5", 0.9)}, "not symmetric: it is 0.9 at 'a0', 'a5'"),
        ({"animal": changed("a0", "a5", np.nan)}, "is nan at 'a0', 'a5'"),
        ({"animal": changed("a2", "a2", 0.1)}, "not positive semi-definite"),
        ({"animal": 0 * KIN}, "or is zero"),
        ({"animal": KIN.map(lambda v: "half")}, "not numbers"),
    ],
)
def test_a_matrix_that_cannot_be_used(given, message):
    with pytest.raises(gb.DataError, match=message):
        gb.GLMM("y ~ known(1|animal)", ANIMALS, covariance=given)


def test_single_records_need_relatives():
    single, unrelated = ANIMALS[ANIMALS.item == 0], pd.DataFrame(np.eye(24), KIN.index, KIN.index)
    assert design_of("y ~ known(1|animal)", single, covariance={"animal": KIN}).n_params == 2
    with pytest.raises(gb.DataError, match="single observation"):
        gb.GLMM("y ~ known(1|animal)", single, covariance={"animal": unrelated})


def test_a_singular_matrix_is_forgiven_its_rounding_and_is_copied():
    markers = np.random.default_rng(0).normal(size=(24, 10))
    matrix = pd.DataFrame((markers @ markers.T / 10).round(7), KIN.index, KIN.index)
    assert np.linalg.eigvalsh(matrix)[0] < 0
    model = gb.GLMM("y ~ known(1|animal)", ANIMALS, covariance={"animal": matrix})
    before = model.fit("laplace").llf
    matrix.iloc[:] = 0
    assert model.fit("laplace").llf == before


def test_terms_on_one_grouping_keep_their_own_labels():
    fit = gb.glmm(
        "y ~ known(1|animal) + (1|animal)", ANIMALS, covariance={"animal": KIN}, method="laplace"
    )
    assert list(fit.cov_re["animal"]) == ["(Intercept) known", "(Intercept)"]
    fit = gb.glmm("y ~ exponential(1|east, north, nugget=TRUE)", DATA, method="laplace")
    assert fit.variance_components[["group", "kind"]].to_numpy().tolist() == [
        ["east, north", kind] for kind in ("sd", "range", "sd")
    ]
    assert list(fit.ranef()["east, north"]) == ["(Intercept)", "nugget"]
    assert fit.ranef()["east, north"].index.names == ["east", "north"]
