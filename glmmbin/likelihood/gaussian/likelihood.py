"""The likelihood under a Gaussian approximation, summed over a design's independent parts."""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property

import numpy as np

from glmmbin._arrays import Array
from glmmbin._parallel import map_blocks
from glmmbin.design import Design
from glmmbin.likelihood.base import PRECISE, Kind, Likelihood
from glmmbin.likelihood.effects import Effects
from glmmbin.likelihood.gaussian import layout
from glmmbin.likelihood.gaussian.cholesky import MILD
from glmmbin.likelihood.gaussian.ep import ExpectationPropagation
from glmmbin.likelihood.gaussian.ep_bundles import BundledExpectationPropagation
from glmmbin.likelihood.gaussian.laplace import Laplace
from glmmbin.optimise import newton
from glmmbin.optimise.evaluation import Evaluation

_DESCRIPTIONS = {
    Kind.CLOSED_FORM: "closed form",
    Kind.LAPLACE: "Laplace approximation",
    Kind.EP: "expectation propagation, an approximation",
}


class GaussianLikelihood(Likelihood):
    """EP's likelihood or Laplace's, which for a normal response is the closed form."""

    quasi = True

    def __init__(
        self, design: Design, kind: Kind, precise: bool = True, iterative: bool = False
    ) -> None:
        """If `iterative`, its determinant and its variances are those of an incomplete factor."""
        self._iterative = iterative
        self.design, self.kind, self._precise = design, kind, precise
        self.params: Array = np.full(1, np.nan)  # of the last evaluation
        self._last: Evaluation

    @cached_property
    def parts(self) -> list[Laplace | ExpectationPropagation]:
        ep = (
            BundledExpectationPropagation
            if self.design.family.width > 1
            else ExpectationPropagation
        )
        return [
            ep(part, self._precise) if self.kind is Kind.EP else Laplace(part)
            for part in layout.split(self.design, self._iterative)
        ]

    def describe(self) -> tuple[str, str]:
        return self.kind.value, _DESCRIPTIONS[self.kind]

    @property
    def has_all_digits(self) -> bool:
        gaussians = [part.gaussian for part in self.parts if self.kind is Kind.CLOSED_FORM]
        return bool(gaussians) and all(
            g and not g.factor.is_stiff and g.factor.random_stiffness < MILD for g in gaussians
        )

    def surrogate(self, params: Array, tolerance: float) -> Evaluation:
        if self.kind is not Kind.CLOSED_FORM or not np.array_equal(params, self.params):
            self._last = self._evaluate(params, tolerance)
        return deepcopy(self._last)

    def _evaluate(self, params: Array, tolerance: float) -> Evaluation:
        each, self.params = tolerance / np.sqrt(len(self.parts)), params.copy()
        try:
            points = map_blocks(lambda part: part.evaluate(params, each), self.parts)
        except np.linalg.LinAlgError:  # a trial step so wild that the weights overflowed
            return Evaluation(-np.inf, params * np.nan, np.outer(params, params) * np.nan)
        return Evaluation.total(points).penalised(self.design.penalty, params)

    def effects(self, params: Array) -> list[Effects]:
        if not np.array_equal(params, self.params):
            self.surrogate(params, newton.DIFFERENCED if self.design.is_gaussian else PRECISE)
        found = [part.gaussian.effects() for part in self.parts if part.gaussian]
        return layout.join(self.design, [part.layout for part in self.parts], found)

    def second_opinion(self, point: Evaluation) -> Evaluation | None:
        """The information by differences along `point`'s own axes, where rounding may show."""
        if not any(part.gaussian and part.gaussian.factor.is_stiff for part in self.parts):
            return None
        again = newton.differenced_information(self.surrogate, self.params, point)
        return replace(point, information=again)
