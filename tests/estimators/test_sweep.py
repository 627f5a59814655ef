"""A slice of the sweep in `benchmarks/`."""

import warnings

import pytest

import glmmbin as gb
from benchmarks import sweep
from benchmarks.problems import problem
from tests.support import close, thorough


@pytest.mark.parametrize("seed", [thorough(5_000 + k, when=k >= 12) for k in range(40)])
def test_a_random_problem_is_fitted_or_says_why_not(seed):
    found = sweep.examine(seed, most_rows=200)
    assert found["outcome"] not in sweep.FAULTS, found


@pytest.mark.parametrize("seed", [thorough(5_000 + k, when=k >= 5) for k in range(40)])
def test_so_is_one_of_the_other_families_and_structures(seed):
    found = sweep.examine(seed, most_rows=200, wider=True)
    assert found["outcome"] not in sweep.FAULTS, found


@pytest.mark.parametrize("seed", [79, 137, 149, 222, 233])
def test_the_higher_of_two_maxima_in_a_correlation_is_found(seed):
    assert sweep.examine(seed, wider=True)["outcome"] == "converged"


@pytest.mark.parametrize(("seed", "length"), [(328, 0.21), (858, 0.10)])
def test_the_higher_of_two_maxima_in_a_range_is_found(seed, length):
    """The lower one is at a range of about zero, and the search meets it first."""
    model = problem(seed).model()
    higher = model.fit(start={"ranges": {"east, north": length}})
    close(model.fit().llf, higher.llf, 0.01)
    close(higher.variance_components.estimate[1], length, 0.03)


def test_nodes_that_have_run_out_are_no_failure_to_converge():
    """A cauchit model with an sd of 19, whose last steps are shorter than the rule's own error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.AccuracyWarning)
        fit = problem(112).model().fit()
    assert fit.converged
    assert fit.accuracy.estimates < 0.05
