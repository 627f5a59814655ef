from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glmmbin.covariance import STRUCTURES
from glmmbin.design import RandomTerm, variance_components
from tests.support import close, design_of, gradient, simulate

CASES = given(size=st.integers(1, 4), seed=st.integers(0, 999))


@pytest.mark.parametrize("kind", STRUCTURES.values())
@CASES
def test_covariance_round_trips_even_when_singular(kind, size, seed):
    structure, rng = kind(size + 1), np.random.default_rng(seed)
    theta = rng.normal(size=structure.n_params) * rng.integers(2, size=structure.n_params)
    if not structure.is_linear:  # beside an sd of zero, a pattern's correlations are not all seen
        theta = rng.uniform(0.3, 1.2, structure.n_params)
    factor = structure.factor(theta)
    again = structure.factor(structure.from_covariance(factor @ factor.T))
    close(again @ again.T, factor @ factor.T, 1e-10)


@pytest.mark.parametrize("kind", STRUCTURES.values())
@CASES
def test_gradients_of_sds_and_correlations_match_differences(kind, size, seed):
    structure, rng = kind(size + 1), np.random.default_rng(seed)
    z, theta = rng.normal(1, 2, (20, size + 1)), rng.uniform(0.5, 1.5, structure.n_params)
    term = RandomTerm(np.arange(20), z, structure, structure.basis(z))
    design = replace(design_of("y ~ 0 + (1|g)", simulate(1, groups=4, size=5)), terms=(term,))
    numeric = gradient(
        lambda t: np.array([c.estimate for c in variance_components.components(design, t)]), theta
    )
    close([c.gradient for c in variance_components.components(design, theta)], numeric, 1e-7)
