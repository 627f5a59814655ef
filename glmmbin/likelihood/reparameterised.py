"""A likelihood as a function of other parameters.

It serves a covariance structure that is not linear, a profile's constraint, and the scaling of a
Dask partition's columns.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import block_diag

from glmmbin._arrays import Array, Index
from glmmbin.design import Design
from glmmbin.likelihood.base import Likelihood, Refinement
from glmmbin.likelihood.effects import Effects
from glmmbin.optimise.accuracy import Accuracy
from glmmbin.optimise.evaluation import Evaluation, NoisyEvaluation

E = TypeVar("E", bound=Evaluation)

STEP = 1e-4  # of second differences: near the fourth root of the rounding error


class Transform(NamedTuple):
    """The inner parameters as a function of the outer, which is linear in all but those `bent`."""

    inner: Callable[[Array], Array]
    bent: Sequence[int] = ()
    derivative: Callable[[Array], Array] | None = None  # the `jacobian`, if there is a quicker way

    @staticmethod
    def to_linear(design: Design) -> "Transform":
        """From a design's parameters to those of `design.linear`."""
        places = zip(design.terms, design.term_params, strict=True)
        bent = [place for term, place in places if not term.structure.is_linear]

        def derivative(at: Array) -> Array:
            blocks = [
                term.structure.factor_derivatives(at[place])[:, *term.structure.entries].T
                for term, place in zip(design.terms, design.term_params, strict=True)
            ]
            return block_diag(np.eye(design.phi.stop), *blocks, np.eye(len(design.field_params)))

        indices = [j for place in bent for j in range(place.start, place.stop)]
        return Transform(design.linear_params, indices, derivative)

    def jacobian(self, at: Array) -> Array:
        """d inner / d outer. A step of 1 is exact where the function is linear."""
        if self.derivative:
            return self.derivative(at)
        lengths = np.ones(len(at))
        lengths[list(self.bent)] = STEP
        rises = [self.inner(at + step) - self.inner(at - step) for step in np.diag(lengths)]
        return np.reshape(rises, (len(at), len(self.inner(at)))).T / (2 * lengths)

    def curvature(self, at: Array, scores: Array) -> Array:
        """The Hessian of `score @ inner` in the outer parameters, for each (..., inner) score."""
        found, bent = np.zeros((*scores.shape[:-1], len(at), len(at))), np.array(self.bent, int)
        if not len(bent):
            return found
        centre, steps = self.inner(at), STEP * np.eye(len(at))[bent]

        def bends(moves: Array) -> Array:
            sums = np.array([self.inner(at + own) + self.inner(at - own) for own in moves])
            return scores @ (sums.reshape(len(moves), len(centre)) - 2 * centre).T / STEP**2

        j, k = np.triu_indices(len(bent), 1)
        found[..., bent, bent] = own = bends(steps)
        mixed = (bends(steps[j] + steps[k]) - own[..., j] - own[..., k]) / 2
        found[..., bent[j], bent[k]] = found[..., bent[k], bent[j]] = mixed
        return found


class Reparameterised(Likelihood):
    """`design` is that of the outer parameters, if they have one; its prior is then added here."""

    def __init__(
        self, inner: Likelihood, transform: Transform, design: Design | None = None
    ) -> None:
        self.inner, self.transform, self.design = inner, transform, design or inner.design
        self.kind, self.quasi, self.draws = inner.kind, inner.quasi, inner.draws
        self._penalty = design.penalty if design else None
        self._last: tuple[Array, Evaluation]  # the outer parameters, and the inner evaluation

    def _pulled_back(self, params: Array, point: E, exact: bool = True) -> E:
        self._last = params, point
        rough = self.quasi and not exact  # a stand-in for the information does without curvature
        curvature = None if rough else partial(self.transform.curvature, params)
        found = point.pulled_back(self.transform.jacobian(params), curvature)
        return found.penalised(self._penalty, params)

    def _toward(self, params: Array) -> Array:
        """The inner parameters. Their likelihood is told along what they can move."""
        self.inner.tangent = self.transform.jacobian(params)
        return self.transform.inner(params)

    def describe(self) -> tuple[str, str]:
        return self.inner.describe()

    def surrogate(self, params: Array, tolerance: float) -> Evaluation:
        point = self.inner.surrogate(self.transform.inner(params), tolerance)
        return self._pulled_back(params, point, exact=False)

    def sample(self, params: Array, draws: int) -> NoisyEvaluation:
        return self._pulled_back(params, self.inner.sample(self._toward(params), draws))

    def pilot(self, params: Array) -> Evaluation:
        return self._pulled_back(params, self.inner.pilot(self._toward(params)))

    def replicate(self, params: Array, number: int) -> Evaluation:
        return self._pulled_back(params, self.inner.replicate(self._toward(params), number))

    def refine(self, sensitivity: Array) -> Refinement:
        jacobian = self.transform.jacobian(self._last[0])
        found = self.inner.refine(sensitivity @ jacobian.T)
        self.needs_chains = self.inner.needs_chains
        return found if found.gain is None else found._replace(gain=found.gain @ jacobian)

    def foresee(self, nodes: tuple[int, ...]) -> None:
        self.inner.foresee(nodes)

    def refine_all(self) -> bool:
        return self.inner.refine_all()

    def second_opinion(self, point: Evaluation) -> Evaluation | None:
        params, own = self._last
        other = self.inner.second_opinion(own)
        return other and self._pulled_back(params, other)

    def llf(self, params: Array, effort: float = 0.0) -> tuple[float, float]:
        llf, error = self.inner.llf(self.transform.inner(params), effort)
        return llf + (0 if self._penalty is None else self.design.log_prior(params)), error

    def effects(self, params: Array) -> list[Effects]:
        return self.inner.effects(self.transform.inner(params))

    def unit_scores(self, params: Array) -> tuple[Array, Index] | None:
        found = self.inner.unit_scores(self.transform.inner(params))
        return found and (found[0] @ self.transform.jacobian(params), found[1])

    def completed(self, params: Array, accuracy: Accuracy) -> tuple[Array, Accuracy]:
        return params, self.inner.completed(self.transform.inner(params), accuracy)[1]
