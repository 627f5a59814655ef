"""REML's likelihood by a Gauss-Hermite grid over a few fixed effects, around quadrature.

As in `reml_sampling`, the fixed effects are missing data in Louis's formula, and each node moves
with their conditional maximum.
"""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, symmetric_inverse
from glmmbin.likelihood import hermite, louis
from glmmbin.likelihood.base import PRECISE, Likelihood, Refinement, se_gap
from glmmbin.likelihood.effects import Effects, mix
from glmmbin.likelihood.restricted import conditional_maximum, moved_effects
from glmmbin.optimise import newton, se_error
from glmmbin.optimise.accuracy import Accuracy
from glmmbin.optimise.evaluation import Evaluation

LADDER = 3, 4, 5, 7, 9, 13, 17  # nodes for each fixed effect
MAX_GRID, MAX_NODES = 700, 3_000  # of one grid and of all: beyond, draws are the better buy
STEP_LIMIT, LLF_LIMIT = 0.01, 0.01  # the gaps from a coarser rule that may remain


class FarFromNormalError(Exception):
    """The fixed effects' posterior is beyond a grid, so the caller should sample it."""


class _Integral(NamedTuple):
    point: Evaluation
    mean: Array  # of the fixed effects
    effects: list[Effects]


class RestrictedGrid(Likelihood):
    """The fixed effects stay among its parameters, with no score; `completed` gives their means."""

    def __init__(self, inner: Likelihood) -> None:
        self.inner, self.design, self.kind = inner, inner.design, inner.kind
        self._size, self._rung, self._inner_error = inner.design.n_fixed, 0, Refinement()
        self._spent = 0  # nodes
        self._centre: Array = np.empty(0)
        self._integrals: dict[int, _Integral] = {}  # about that centre, by rung

    def describe(self) -> tuple[str, str]:
        method, within = self.inner.describe()
        return method, f"{within}, and {LADDER[self._rung]} for each fixed effect"

    def surrogate(self, params: Array, tolerance: float) -> Evaluation:
        size = self._size
        if not np.array_equal(params[size:], self._centre[size:]):
            start = self._moved(params) if self._integrals else params
            self._centre, curvature, self._inner_error = conditional_maximum(self.inner, start)
            spread = symmetric_inverse(curvature[:size, :size])
            self._root, self._carry = np.linalg.cholesky(spread), np.eye(len(params))
            self._carry[:size] -= spread @ curvature[:size]
            self._integrals = {}
        return self._integral(self._rung).point

    def _moved(self, params: Array) -> Array:
        """`params`, with the fixed effects about at their conditional maximum."""
        return self._centre + self._carry @ (params - self._centre)

    def _integral(self, rung: int) -> _Integral:
        if rung in self._integrals:
            return self._integrals[rung]
        size, carry = self._size, self._carry
        nodes = hermite.grid((LADDER[rung],) * size)[1:].T
        self._spent += len(nodes)
        if self._spent > MAX_NODES:
            raise FarFromNormalError
        own, log_rule = hermite.rule(LADDER[rung])
        log_weights = (log_rule + own**2 / 2)[np.searchsorted(own, nodes)].sum(axis=1)
        deviations, points, effects = nodes @ self._root.T, [], []
        for deviation in deviations:
            trial = self._centre.copy()
            trial[:size] += deviation
            points.append(self.inner.surrogate(trial, PRECISE))
            if not newton.is_finite(points[-1]):
                raise FarFromNormalError
            effects.append(self.inner.effects(trial))
        weights, total = hermite.normalise(log_weights + [point.llf for point in points])
        scores = np.array([point.score for point in points]) @ carry
        expected = carry.T @ np.tensordot(weights, [p.information for p in points], 1) @ carry
        information = louis.information(-expected, _covariance(scores, weights))
        information[:size, :size] = symmetric_inverse(_covariance(deviations, weights))
        llf = float(total + np.log(np.diag(self._root) * np.sqrt(2 * np.pi)).sum())
        point, mean = Evaluation(llf, weights @ scores, information), weights @ deviations
        self._integrals[rung] = _Integral(point, self._centre[:size] + mean, mix(effects, weights))
        return self._integrals[rung]

    def refine(self, sensitivity: Array) -> Refinement:
        first, inner = self._integral(start := self._rung), self._inner_error
        self._rung = max(self._rung, 1)
        while True:
            coarse, fine = self._integral(self._rung - 1), self._integral(self._rung)
            gaps = fine.point.score - coarse.point.score
            gaps += fine.point.information[:, : self._size] @ (fine.mean - coarse.mean)
            step, llf = np.abs(sensitivity @ gaps).max(initial=0), fine.point.llf - coarse.point.llf
            in_se = se_error.of_information(self.design, self._centre, coarse.point, fine.point)
            excess = max(step / STEP_LIMIT, abs(llf) / LLF_LIMIT, 2 * in_se / se_error.TARGET)
            if not (excess > 1 and self.refine_all()):
                gain, raised = fine.point.score - first.point.score, self._rung > start
                return Refinement(float(step) + inner.step, abs(llf) + inner.llf, raised, gain)

    def refine_all(self) -> bool:
        finer = self._rung + 1 < len(LADDER) and LADDER[self._rung + 1] ** self._size <= MAX_GRID
        self._rung += finer
        return finer

    def second_opinion(self, point: Evaluation) -> Evaluation:
        return self._integral(max(self._rung - 1, 0)).point

    def completed(self, params: Array, accuracy: Accuracy) -> tuple[Array, Accuracy]:
        params, size = self._moved(params), self._size
        params[:size] += self._integral(self._rung).mean - self._centre[:size]
        gap = se_gap(self.inner, params, self.inner.surrogate(params, PRECISE))
        return params, Accuracy(accuracy.estimates, accuracy.llf, accuracy.errors + gap)

    def effects(self, params: Array) -> list[Effects]:
        found = self._integral(self._rung)
        origin = np.append(found.mean, self._centre[self._size :])
        return moved_effects(self.inner, found.effects, origin, params)


def _covariance(values: Array, weights: Array) -> Array:
    """That of the columns, under weights on the rows."""
    gaps = values - weights @ values
    return (gaps.T * weights) @ gaps
