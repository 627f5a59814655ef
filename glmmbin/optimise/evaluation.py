"""A log-likelihood with its derivatives at one point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from glmmbin._arrays import Array


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood, less the design's constant, and its derivatives at one point."""

    llf: float
    score: Array
    information: Array

    def penalised(self, penalty: Array | None, params: Array) -> Self:
        """The evaluation with the log of a normal prior of precision `penalty` added."""
        if penalty is None:
            return self
        gradient = penalty @ params
        return replace(
            self,
            llf=self.llf - float(params @ gradient) / 2,
            score=self.score - gradient,
            information=self.information + penalty,
        )

    def pulled_back(self, jacobian: Array, curvature: Array | float = 0.0) -> Self:
        """The evaluation in other parameters, by the chain rule.

        `jacobian` is d ours / d others, and `curvature` the Hessian of `score @ ours` in those.
        """
        information = jacobian.T @ self.information @ jacobian - curvature
        return replace(self, score=self.score @ jacobian, information=information)

    @staticmethod
    def total(parts: Sequence["Evaluation"]) -> "Evaluation":
        """The evaluation of independent parts together."""
        return Evaluation(
            sum(part.llf for part in parts),
            np.sum([part.score for part in parts], axis=0),
            np.sum([part.information for part in parts], axis=0),
        )


@dataclass(frozen=True)
class NoisyEvaluation(Evaluation):
    """An evaluation from draws. Its `llf` is rough; `Likelihood.llf` gives a precise one."""

    score_noise: Array  # the Monte Carlo covariance of the score
    information_noise: Array  # (replicates, ...): changes whose squared effects sum to the variance

    def pulled_back(self, jacobian: Array, curvature: Array | float = 0.0) -> Self:
        return replace(
            super().pulled_back(jacobian, curvature),
            score_noise=jacobian.T @ self.score_noise @ jacobian,
            information_noise=jacobian.T @ self.information_noise @ jacobian,
        )
