import numpy as np
import pytest

from glmmbin.design import nesting
from glmmbin.design.orthogonal import orthogonalise
from tests.support import SALAMANDER, close, design_of, salamander, simulate


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(1|h) + (1|g)", [[1], [0]]),
        ("(1|g/h)", [[0], [1]]),
        ("(1|g) + (0 + x|g)", [[0, 1]]),
        ("(1|h) + (0 + x|g:h)", [[0, 1]]),
        ("(1|g) + (1|item)", None),
    ],
)
def test_nesting_is_found_from_the_data(terms, expected):
    assert nesting.chain(design_of(f"y ~ {terms}", simulate(1))) == expected


def test_the_salamanders_are_six_separate_problems():
    assert np.bincount(nesting.components(design_of(SALAMANDER, salamander()))).tolist() == [60] * 6


def test_the_later_of_aliased_columns_goes_whatever_the_scale():
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    x = np.column_stack([np.ones(50), 1e6 * a, 0 * a, 2000 + b, a - b, 1e-9 * a * b])
    keep, basis = orthogonalise(x)
    assert keep.tolist() == [True, True, False, True, False, True]
    close((x[:, keep] @ basis).T @ (x[:, keep] @ basis) / 50, np.eye(4), 1e-9)
