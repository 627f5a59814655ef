"""Models with no random term, by iterative weighted least squares."""

from functools import partial

from glmmbin.estimators.estimate import Estimate, Run
from glmmbin.likelihood.base import PRECISE, Likelihood
from glmmbin.optimise import newton
from glmmbin.optimise.accuracy import Accuracy


def fit(run: Run, likelihood: Likelihood, max_iter: int) -> Estimate:
    record = partial(run.record, "iwls")
    found = newton.maximise(likelihood.surrogate, run.start, PRECISE, max_iter, record)
    return Estimate(
        *likelihood.describe(),
        found.params,
        newton.invert(found.point.information),
        found.llf,
        found.converged,
        Accuracy(0.0, 0.0, 0.0),  # there is no integral
        [],
        likelihood.kind,
    )
