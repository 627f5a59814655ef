"""Quadrature as a `Likelihood`."""

from dataclasses import replace

import numpy as np

from glmmbin._arrays import Array, Index, Mask
from glmmbin.likelihood.base import Kind, Likelihood, Refinement
from glmmbin.likelihood.quadrature import node_counts
from glmmbin.likelihood.quadrature.integrator import Quadrature
from glmmbin.optimise.evaluation import Evaluation

ROUGH = 0.1  # standard errors: the tolerance of a search that is still on its way
SPAN_NODES = 31  # the first count for two modes
FAINT_LOADING, FAINT_SD = 0.05, 0.98  # of a large effect, at most; of the prior's sd, at least
FAINT_NODES = 3  # which are exact at a variance of zero, as is the rule of two that checks them


def description(counts: np.ndarray, adaptive: bool = True) -> str:
    """The summary's words for a rule with those counts of nodes."""
    fewest, most = counts.min(), counts.max()
    nodes = f"{most} nodes" if fewest == most else f"{fewest} to {most} nodes"
    return f"{'adaptive' if adaptive else 'fixed'} Gauss-Hermite quadrature, {nodes}"


class QuadratureLikelihood(Quadrature, Likelihood):
    kind = Kind.QUADRATURE
    limits: tuple[float, float, float] | None = None  # for `refine`, if it is part of a table
    first_counts: Index | None = None  # if given, a faint depth has fewer, and no other does
    _foreseen: tuple[int, ...] = ()
    _is_refined = False

    def describe(self) -> tuple[str, str]:
        return "quadrature", description(self.counts, self.adaptive)

    def surrogate(self, params: Array, tolerance: float) -> Evaluation:
        return self.evaluate(params, rough=tolerance >= ROUGH and self.recentres)

    def place(self, params: Array, rough: bool = False) -> None:
        super().place(params, rough)
        first = self.first_counts
        if first is not None and (not self._is_refined or (self.counts < first).any()):
            least = np.where(self._faint_depths()[:, None], FAINT_NODES, first)
            self.counts = np.maximum(least, self.counts * self._is_refined)

    def _faint_depths(self) -> Mask:
        """Those whose effects hardly move any eta, and keep their prior, as in a singular fit."""
        largest = np.max([np.abs(b.rows.loadings).max(axis=1) for b in self._batches], axis=0)
        if (found := largest < FAINT_LOADING * self.design.eta_scale).any():
            for batch in self._batches:
                found &= batch.placement[:, 1:].diagonal().min(axis=0) > FAINT_SD
        return found

    def foresee(self, nodes: tuple[int, ...]) -> None:
        self._foreseen = nodes

    def refine(self, sensitivity: Array) -> Refinement:
        self._is_refined, least, self._foreseen = True, self._foreseen, ()
        limits = self.limits or node_counts.limits(self.design.n_rows)
        spread = self.design.family.may_have_two_modes and self.adaptive and self._span_modes()
        error = node_counts.refine(self, sensitivity, *limits, least=least)
        return error._replace(raised=error.raised or spread)

    def _span_modes(self) -> bool:
        """Whether any nodes had to be spread over a second mode, which they then are."""
        if not (wide := self.find_modes()).any():
            return False
        while (few := wide & (self.counts < SPAN_NODES)).any() and node_counts.raise_all(self, few):
            pass
        self.evaluate(self._evaluated)
        return True

    def refine_all(self) -> bool:
        self._is_refined = True
        return node_counts.raise_all(self)

    def second_opinion(self, point: Evaluation) -> Evaluation:
        return replace(point, information=self.information(node_counts.coarser(self.counts)))

    def unit_scores(self, params: Array) -> tuple[Array, Index]:
        return self.tree_scores(params)

    def llf(self, params: Array, effort: float = 0.0) -> tuple[float, float]:
        return self.log_likelihood(params), 0.0
