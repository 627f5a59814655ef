"""What every likelihood provides, however it integrates over the random effects."""

from abc import abstractmethod
from enum import StrEnum
from typing import NamedTuple, Protocol

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin.design import Design, variance_components
from glmmbin.likelihood.effects import Effects
from glmmbin.optimise import newton, se_error
from glmmbin.optimise.accuracy import Accuracy
from glmmbin.optimise.evaluation import Evaluation, NoisyEvaluation
from glmmbin.optimise.monte_carlo_error import PILOT_DRAWS, Draws

PRECISE = 1e-5  # standard errors: a tolerance whose effect shows in no result


class Kind(StrEnum):
    """How the random effects are integrated out. Saved fits hold these values."""

    GLM = "glm"  # there are none
    CLOSED_FORM = "closed_form"
    QUADRATURE = "quadrature"
    SAMPLED = "sampled"
    SWEPT = "swept"  # sampled too, but with no factor
    LAPLACE = "laplace"
    EP = "ep"


class Refinement(NamedTuple):
    """The error of a surrogate, measured against a coarser one."""

    step: float = 0.0  # of the estimates, in standard errors
    llf: float = 0.0
    raised: bool = False  # were nodes added, so that it must be evaluated again?
    gain: Array | None = None  # what they added to the score


class Likelihood(Protocol):
    """A design's log-likelihood as a function of its parameters. It remembers its last evaluation.

    Searches climb the `surrogate`. Without `draws`, that is the likelihood once it is refined.
    With them it is a guide, and `sample` gives the likelihood itself. The defaults below are those
    of a surrogate that has no error.
    """

    design: Design
    kind: Kind
    quasi: bool = False  # is the surrogate's information a stand-in, for quasi-Newton steps?
    draws: Draws | None = None
    nodes_per_row: float = 1.0  # of its first rule
    needs_chains: bool = False  # has `refine` found that independent draws will not do?
    tangent: Array | None = None  # columns, outside whose span nobody reads a sample's information

    @abstractmethod
    def describe(self) -> tuple[str, str]:
        """The method's name and its description, as of the last evaluation."""

    @abstractmethod
    def surrogate(self, params: Array, tolerance: float) -> Evaluation:
        """A cheap, smooth evaluation, whose score may be `tolerance` standard errors out."""

    @abstractmethod
    def effects(self, params: Array) -> list[Effects]:
        """Each term's posterior at the last evaluation, moved to `params` nearby."""

    @property
    def has_all_digits(self) -> bool:
        """Was the last evaluation's score exact, but for a few digits of rounding?"""
        return False

    def refine(self, sensitivity: Array) -> Refinement:
        """The error left once the integrator is adapted to the last evaluation's point.

        `sensitivity` turns a score into the steps that matter, in standard errors.
        """
        return Refinement()

    def foresee(self, nodes: tuple[int, ...]) -> None:
        """Have the next `refine` begin with at least so many nodes at each depth, if it has any."""
        return

    def refine_all(self) -> bool:
        """Whether the surrogate could be made finer everywhere, which it then is."""
        return False

    def second_opinion(self, point: Evaluation) -> Evaluation | None:
        """The last evaluation with its information taken another way, if it can be in error."""
        return None

    def sample(self, params: Array, draws: int) -> NoisyEvaluation:
        """The score and information from `draws` draws, with their noise."""
        point, none = self.surrogate(params, PRECISE), np.zeros((1, len(params), len(params)))
        return NoisyEvaluation(point.llf, point.score, point.information, none[0], none)

    def pilot(self, params: Array) -> Evaluation:
        """A `sample` of few draws, for a step on the way. Its noise need not be measured."""
        return self.sample(params, PILOT_DRAWS)

    def replicate(self, params: Array, number: int) -> Evaluation:
        """A quick evaluation near the last `refine`, with independent noise for each `number`."""
        return self.surrogate(params, PRECISE)

    def llf(self, params: Array, effort: float = 0.0) -> tuple[float, float]:
        """The log-likelihood and its Monte Carlo sd, from about `effort` rows x draws at most."""
        return self.surrogate(params, PRECISE).llf, 0.0

    def unit_scores(self, params: Array) -> tuple[Array, Index] | None:
        """The scores of its independent units, with a row of `design.stacked` from each; or None,
        if it has only their sum.
        """
        return None

    def completed(self, params: Array, accuracy: Accuracy) -> tuple[Array, Accuracy]:
        """Estimates and their accuracy, with what REML integrated out of the last `sample`."""
        return params, accuracy


def sensitivity(likelihood: Likelihood, params: Array, point: Evaluation) -> Array:
    """The matrix from a score to each reported estimate's Newton step, in standard errors."""
    covariance = newton.invert(point.information)
    return variance_components.sensitivity(likelihood.design, params, covariance)


def refined(
    likelihood: Likelihood, params: Array, tolerance: float = PRECISE
) -> tuple[Evaluation, Refinement]:
    """The surrogate at `params` with as many nodes as it takes, and the error that remains."""
    point = likelihood.surrogate(params, tolerance)
    error = likelihood.refine(sensitivity(likelihood, params, point))
    return likelihood.surrogate(params, tolerance) if error.raised else point, error


def se_gap(likelihood: Likelihood, params: Array, point: Evaluation) -> float:
    """The relative error of the standard errors at `params`, from the last evaluation `point`."""
    other = likelihood.second_opinion(point)
    return se_error.of_information(likelihood.design, params, other, point) if other else 0.0
