"""The parametric bootstrap: draw responses from a fit, and refit them as it was fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmbin.errors import FitError, GLMMWarning
from glmmbin.inference.fitted import bias_correction, start
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.fitted.user_values import labelled
from glmmbin.inference.simulation import replicates
from glmmbin.inference.simulation.replicates import Failure, Workers
from glmmbin.inference.simulation.simulate import Simulator, Template, stream


class Refits(NamedTuple):
    estimate: pd.Series
    samples: pd.DataFrame  # a row for each replicate that did not fail
    failures: pd.Series  # the reason for each that did
    warnings: list[GLMMWarning]


def _refit(like: Fit, template: Template, y: np.ndarray, seed: int) -> Fit:
    model = template.model(y)
    if model.categories != like.model.categories:
        raise FitError("a category did not occur")
    fit = Fit.of(model, replace(like.settings, seed=seed), start.from_relative(like, model))
    return bias_correction.bias_corrected(fit) if like.bias_corrected else fit


@dataclass(frozen=True)
class _Replicate:
    simulator: Simulator
    fits: list[Fit]
    templates: list[Template]
    statistic: Callable[..., Any]
    seed: int
    of_fit: bool

    def _keep(self, fit: Fit) -> bool:
        return self.of_fit and bool(fit.infinite_effects.any()) and not fit.infinite_variances

    def __call__(self, number: int) -> pd.Series | Failure:
        rng = stream(self.seed, number)
        y, seed, refits = self.simulator.draw(rng), int(rng.integers(2**32)), []
        for own in zip(self.fits, self.templates, strict=True):
            fit = replicates.attempt(lambda: _refit(*own, y, seed), self._keep)  # noqa: B023
            if isinstance(fit, Failure):
                return fit
            refits.append(fit)
        return labelled(self.statistic(*refits), "statistic")


def run(
    fits: list[Fit],
    statistic: Callable[..., Any],
    n: int,
    seed: int,
    workers: Workers,
    of_fit: bool = False,
) -> Refits:
    """The `statistic` of refits of all the `fits`, to data that are drawn from the first.

    A statistic `of_fit`, such as a deviance, has a finite limit even if a fixed effect has none.
    """
    for fit in fits:
        fit.require_maximum("a bootstrap")
    estimate = labelled(statistic(*fits), "statistic")
    simulator = Simulator(fits[0].model, fits[0].estimate.params)
    templates = [simulator.template(fit.model, n, fit.estimate.params) for fit in fits]
    outcomes = workers.map(_Replicate(simulator, fits, templates, statistic, seed, of_fit), n)
    warnings = replicates.failure_warnings(outcomes)
    good = {k: found for k, found in enumerate(outcomes) if not isinstance(found, Failure)}
    if any(len(found) != len(estimate) for found in good.values()):
        raise FitError("the statistic must give as many numbers for every refit as for the fit")
    samples = pd.DataFrame(
        [found.to_numpy() for found in good.values()], list(good), estimate.index
    )
    failures = {k: found.reason for k, found in enumerate(outcomes) if isinstance(found, Failure)}
    return Refits(
        estimate, samples.rename_axis("replicate"), pd.Series(failures, dtype=object), warnings
    )


def upper_tail(samples: pd.Series, observed: float) -> float:
    """The p-value, with the observed value as one more draw, which is exact for a pivot."""
    return float((1 + (samples >= observed).sum()) / (1 + len(samples)))
