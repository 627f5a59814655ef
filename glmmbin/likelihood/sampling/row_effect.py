"""Sampling with a row-level term in the rows' density, where it adds nothing to be drawn."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.families.modified.row_effect import WithRowEffect
from glmmbin.likelihood import hermite
from glmmbin.likelihood.effects import Effects
from glmmbin.likelihood.reparameterised import Reparameterised, Transform
from glmmbin.likelihood.sampling.integrator import SampledLikelihood

LADDER = 5, 7, 9, 13, 17, 23, 31, 43
NEGLIGIBLE = 1e-3  # the rows' absolute errors in the log-likelihood, summed
SLIGHT_SD = 0.05  # of a large effect; the draws do well with less


def row_term(design: Design) -> int | None:
    """The term that gives each row an intercept of its own, if a density can take it in."""
    family = design.family
    smooth = family.width == 1 and not family.may_have_two_modes and np.isinf(family.lowest_eta)
    others = len(design.terms) - 1 - design.has_random_beta
    if not (smooth and others and design.has_scalar_eta and (design.y[:, -1] == 1).all()):
        return None
    for k, term in enumerate(design.terms):
        single = term.structure.size == term.structure.n_params == 1 and term.structure.is_linear
        if single and not term.field and term.n_levels == design.n_rows and not np.ptp(term.z):
            return k
    return None


def _folded(design: Design, k: int, nodes: int) -> Design:
    """The design without term k, whose one parameter is now the last of phi."""
    values, n_rows, size = design.extra.shape
    extra = np.zeros((values + 1, n_rows, size + 1))
    extra[:-1, :, :-1], extra[-1, :, -1] = design.extra, design.terms[k].z[:, 0]
    offset = design.extra_offset
    return replace(
        design,
        family=WithRowEffect(design.family, nodes),
        extra=extra,
        extra_offset=None if offset is None else np.pad(offset, ((0, 0), (0, 1))),
        terms=design.terms[:k] + design.terms[k + 1 :],
        basis=block_diag(design.basis, 1.0),
        phi_start=np.append(design.phi_start, 1.0),
        has_limit=np.append(design.has_limit, False),
        penalty=None,
    )


def _rows(design: Design, k: int, params: Array, others: list[Effects]) -> tuple[Array, Array]:
    """The folded design's `obs`, and its (n, 1) eta at the means of the terms but the k-th."""
    eta, factors, terms = design.fixed_part(params), design.factors(params), list(design.terms)
    sd = terms.pop(k).z @ factors.pop(k)
    for term, factor, own in zip(terms, factors, others, strict=True):
        eta += np.einsum("na,na->n", term.z @ factor, own.mean[term.codes])
    return np.hstack([design.observations(params), sd]), eta[:, None]


def _enough_nodes(design: Design, obs: Array, eta: Array) -> int | None:
    """The fewest that agree with the next rule."""
    values = WithRowEffect(design.family, LADDER[0]).log_density(obs, eta, 0)[0]
    for fewer, more in pairwise(LADDER):
        finer = WithRowEffect(design.family, more).log_density(obs, eta, 0)[0]
        if np.abs(finer - values).sum() < NEGLIGIBLE:
            return fewer
        values = finer
    return None


class RowEffectLikelihood(Reparameterised):
    """The likelihood of `design`, by draws of all its terms but the k-th."""

    def __init__(self, design: Design, k: int, nodes: int, seed: int) -> None:
        folded, place = _folded(design, k, nodes), design.term_params[k].start
        order = np.insert(np.delete(np.arange(design.n_params), place), design.phi.stop, place)
        linear, moved = Transform.to_linear(folded), np.eye(design.n_params)[order]
        transform = Transform(
            lambda params: linear.inner(params[order]),
            order[list(linear.bent)].tolist(),
            lambda params: linear.jacobian(params[order]) @ moved,
        )
        self._sampled, self._k, self._nodes = SampledLikelihood(folded.linear, seed), k, nodes
        super().__init__(self._sampled, transform, design)

    @staticmethod
    def near(
        design: Design, k: int, params: Array, effects: list[Effects], seed: int
    ) -> "RowEffectLikelihood | None":
        """The likelihood about that estimate, if the k-th term, a `row_term`, suits it there."""
        if abs(params[design.term_params[k].start]) < SLIGHT_SD:
            return None
        nodes = _enough_nodes(design, *_rows(design, k, params, effects[:k] + effects[k + 1 :]))
        return RowEffectLikelihood(design, k, nodes, seed) if nodes else None

    def describe(self) -> tuple[str, str]:
        method, description = super().describe()
        return method, f"{description}, {self._nodes} nodes for each row's effect"

    def effects(self, params: Array) -> list[Effects]:
        """Given the rest of eta, a row's has the mean sd l' and the variance 1 + sd^2 l''.

        Those are averaged over a normal distribution with the posterior moments of that rest.
        """
        spread, found = np.sqrt(self._sampled.eta_variances()), super().effects(params)
        (obs, eta), (nodes, logs) = _rows(self.design, self._k, params, found), hermite.rule(7)
        family = WithRowEffect(self.design.family, self._nodes)
        _, slope, curvature = family.log_density(obs, eta + np.outer(spread, nodes), 2)
        sd, weights = obs[:, -1:], np.exp(logs)[:, None]
        mean = sd * slope @ weights
        variance = (1 + sd**2 * curvature + (sd * slope - mean) ** 2) @ weights
        rows = np.argsort(self.design.terms[self._k].codes)
        found.insert(self._k, Effects(mean[rows], np.maximum(variance[rows, None], 0)))
        return found
