"""A slice of the sweep in `benchmarks/`."""

import pytest

from benchmarks import sweep


@pytest.mark.parametrize("seed", range(5_000, 5_024))
def test_a_random_problem_is_fitted_or_says_why_not(seed):
    found = sweep.examine(seed, most_rows=200)
    assert found["outcome"] not in sweep.FAULTS, found
