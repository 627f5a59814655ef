"""Vecchia's prior: exact with every neighbour, and honest about the effect of fewer."""

import numpy as np
import pytest

import glmmbin as gb
from tests.support import close, distance, mapped, thorough

NEW = {"x": [0, 1, 0], "east": [0.2, 0.5, 1.3], "north": [0.9, 0.5, 0.1]}


def fit(data, family="gaussian", kind="exponential", neighbours=None, **arguments):
    option = f", neighbours={neighbours}" if neighbours else ""
    return gb.glmm(f"y ~ x + {kind}(1|east, north{option})", data, family, **arguments)


@pytest.mark.parametrize(
    ("family", "kind", "reml"),
    [
        ("gaussian", "exponential", True),
        ("gaussian", "matern", False),
        ("poisson", "exponential", False),
    ],
)
def test_with_every_neighbour_it_is_the_dense_field(family, kind, reml):
    data = mapped(1, family, sites=40, size=4)
    sparse, dense = (fit(data, family, kind, own, reml=reml) for own in (40, None))
    slack = 1e-3 + sparse.accuracy.estimates + dense.accuracy.estimates
    assert distance(sparse, dense) < slack
    close(sparse.llf, dense.llf, 1e-5 + sparse.accuracy.llf + dense.accuracy.llf)
    kriged = [own.predict(NEW, scale="link", interval=True) for own in (sparse, dense)]
    close(*kriged, slack)


@pytest.mark.parametrize(("family", "sites"), [("gaussian", 200), thorough("binomial", 1_000)])
def test_the_summary_gives_the_move_that_more_neighbours_make(family, sites):
    data = mapped(2, family, sites=sites, size=3)
    few, more, dense = (fit(data, family, neighbours=own) for own in (10, 20, None))
    noise = few.accuracy.estimates + more.accuracy.estimates
    reported = few._fit.estimate.prior_error
    close(reported, distance(few, more), 0.25 * reported + noise)
    assert distance(more, dense) < 0.25
    assert "Vecchia" in str(few.summary())
    assert "Vecchia" not in str(dense.summary())


def test_the_order_of_the_rows_and_the_unit_of_length_do_not_matter():
    data = mapped(3, "gaussian", sites=80, size=2)
    moved = (
        data.sample(frac=1, random_state=0).eval("east = 1000 * east").eval("north = 1000 * north")
    )
    one, other = (fit(own, neighbours=10) for own in (data, moved))
    close(one.llf, other.llf, 1e-6)
    np.testing.assert_allclose(one.params, other.params, rtol=1e-4)


@pytest.mark.parametrize("neighbours", ["-1", "2.5", "101", "TRUE"])
def test_a_bad_count_is_refused(neighbours):
    with pytest.raises(gb.FormulaError, match="neighbours"):
        fit(mapped(1, "gaussian"), neighbours=neighbours)
