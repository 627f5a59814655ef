"""A normal response's likelihood from sums over the rows that are taken once.

With V = inv(W) + Z G Z' and C = [X, y], all that is needed of an independent component is
K = Z' inv(V) Z, J = Z' inv(V) C and its part of C' inv(V) C. Those follow from the cross-products
of Z and C, and give the exact score and information (Harville 1977). The derivatives in the
residual sd come free: a common factor on it and on Lambda only scales V.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from glmmbin._arrays import Array, Index, Mask, places_within, scatter
from glmmbin.design import Design
from glmmbin.design.nesting import components
from glmmbin.likelihood import louis
from glmmbin.likelihood.base import Kind, Likelihood
from glmmbin.likelihood.effects import Effects
from glmmbin.likelihood.gaussian.likelihood import GaussianLikelihood
from glmmbin.links import LOG_ROOT_2PI
from glmmbin.optimise.evaluation import Evaluation

MAX_CELLS = 3e7  # parameters x effects x (effects + fixed effects), over the components
MAX_EFFECTS = 150  # of one component; with more, a sparse factor is the quicker
MAX_TURNED = 5_000  # rows, whose covariance is then a dense matrix
STIFF = 1e5  # the data's precision over the prior's, up to which these differences keep ten digits


class _Components(NamedTuple):
    """Components of about one size, each padded to it with effects that no row has."""

    zz: Array  # (components, effects, effects)
    zc: Array  # (components, effects, 1 + fixed effects)
    pairs: Index  # like zz: each pair's place in Lambda, flattened; or -1, if of two levels
    numbers: Index  # (components, effects), as in `_effects`; or -1, for padding


def _effects(design: Design) -> tuple[Index, Index, Index, Index]:
    """Each row's (n, columns) effects, by number; and each one's component, column and level."""
    terms, component = design.column_terms, components(design)
    starts = np.cumsum([0, *(term.n_levels for term in terms)])
    index = np.column_stack([start + t.codes for start, t in zip(starts, terms, strict=False)])
    owner = np.empty(starts[-1], int)
    owner[index] = component[:, None]
    column = np.repeat(np.arange(len(terms)), np.diff(starts))
    return index, owner, column, np.arange(starts[-1]) - starts[column]


def _parts(design: Design) -> tuple[Design, Array]:
    """The design without any flat term, and the columns of the fixed effects."""
    if design.has_random_beta:
        return replace(design, terms=design.terms[:-1]), design.terms[-1].z
    return design, design.x


def _turns(design: Design) -> bool:
    """Is its only term one effect with a known matrix, on rows of one weight?"""
    term, *others = _parts(design)[0].terms
    if others or not term.field or term.field.n_params or term.structure.size > 1:
        return False
    if design.has_sparse_fields:
        return False
    alike = np.ptp(design.y[:, 1]) == 0 and design.extra_offset is None
    return bool(alike and design.n_rows <= min(2 * term.n_levels, MAX_TURNED))


def _turned(design: Design) -> Design:
    """The design on the eigenvectors of its rows' covariance, where they are independent."""
    term, *flat = design.terms
    assert term.field is not None
    matrix = term.field.matrix(np.empty(0))[np.ix_(term.codes, term.codes)] * term.z * term.z.T
    values, vectors = eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")
    own = replace(
        term, codes=np.arange(len(values)), z=np.sqrt(values.clip(0))[:, None], field=None
    )
    return replace(
        design,
        y=np.column_stack([(design.y[:, 0] - design.offset) @ vectors, design.y[:, 1]]),
        offset=0 * design.offset,
        x=vectors.T @ design.x,
        terms=(own, *(replace(t, z=vectors.T @ t.z) for t in flat)),
    )


def suits(design: Design) -> bool:
    """Is it a normal response with one residual sd, in components that are or can be made small?"""
    plain, x = _parts(design)
    one_sd = design.extra.shape[::2] == (1, 1) and np.ptp(design.extra) == 0
    if not (design.is_gaussian and one_sd and plain.terms):
        return False
    if design.has_fields:
        return _turns(design)
    sizes = np.bincount(_effects(plain)[1]).astype(float)
    cells = len(plain.entries[0]) * sizes @ (sizes + x.shape[1])
    return bool(sizes.max() <= MAX_EFFECTS and cells < MAX_CELLS)


class CrossProducts(Likelihood):
    """The likelihood of a `linear` design that `suits`."""

    kind = Kind.CLOSED_FORM

    def __init__(self, design: Design) -> None:
        self.design, self._factored = design, GaussianLikelihood(design, Kind.CLOSED_FORM)
        design = _turned(design) if design.has_fields else design
        (plain, x), (values, counts) = _parts(design), design.y.T
        offset = np.zeros(len(x)) if design.extra_offset is None else design.extra_offset[:, 0]
        weight, both = counts * np.exp(-2 * offset), np.column_stack([x, values - design.offset])
        self._n, self._constant = counts.sum(), -counts @ offset
        self._cc, self._width = (both.T * weight) @ both, len(plain.column_terms)
        self._entries: tuple[Index, Index] = plain.entries
        index, owner, column, level = _effects(plain)
        place, sizes = places_within(owner), np.bincount(owner)
        weighted = scatter(plain.z * weight[:, None], index, len(owner))
        zz = (weighted @ scatter(plain.z, index, len(owner)).T).tocoo()
        zc, classes = weighted @ both, np.ceil(3 * np.log2(sizes)).astype(int)
        self._largest = zz.diagonal().max()
        term = np.repeat(np.arange(len(plain.terms)), [t.structure.size for t in plain.terms])
        self._components = []
        for chosen in (classes == own for own in np.unique(classes)):
            number, shape = np.cumsum(chosen) - 1, (chosen.sum(), sizes[chosen].max())
            mine, held = chosen[owner], chosen[owner[zz.row]]
            found = np.zeros((*shape, shape[1])), np.zeros((*shape, both.shape[1]))
            rows, columns = zz.row[held], zz.col[held]
            found[0][number[owner[rows]], place[rows], place[columns]] = zz.data[held]
            slots = number[owner[mine]], place[mine]
            found[1][slots] = zc[mine]
            units, axes, numbers = np.full((3, *shape), -1)
            numbers[slots] = np.flatnonzero(mine)
            units[slots], axes[slots] = (level * len(term) + term[column])[mine], column[mine]
            same: Mask = (units[:, :, None] == units[:, None]) & (units[:, None] >= 0)
            pairs = np.where(same, axes[:, :, None] * self._width + axes[:, None], -1)
            self._components.append(_Components(*found, pairs, numbers))

    def describe(self) -> tuple[str, str]:
        return self._factored.describe()

    def effects(self, params: Array) -> list[Effects]:
        design, plain = self.design, _parts(self.design)[0]
        if design.has_fields:  # its rows were turned
            return self._factored.effects(params)
        factor, precision = plain.factor(params), np.exp(-2 * self._log_sd(params))
        mixing = self._mixing(params, self._absorbed(factor, precision)[1])
        starts = np.cumsum([0, *(term.n_levels for term in plain.column_terms)])
        means, (rows, places) = np.empty(starts[-1] + 1), np.empty((2, starts[-1] + 1), int)
        blocks: list[Array] = []
        for zz, zc, pairs, numbers in self._components:
            own, size = np.append(factor, 0)[pairs], zz.shape[1]
            left = precision * own.swapaxes(1, 2)
            covariance = np.linalg.inv(left @ zz @ own + np.eye(size))
            moves = covariance @ left @ zc @ mixing
            means[numbers], places[numbers] = moves[..., -1], np.arange(size)
            rows[numbers] = sum(map(len, blocks)) + size * np.arange(numbers.size).reshape(-1, size)
            blocks.append((covariance + moves[..., :-1] @ moves[..., :-1].swapaxes(1, 2)).ravel())
        found, covariances = [], np.concatenate(blocks)
        for term, columns in zip(plain.terms, plain.term_columns, strict=True):
            numbers = starts[columns] + np.arange(term.n_levels)[:, None]
            own = covariances[rows[numbers][:, :, None] + places[numbers][:, None]]
            found.append(Effects(means[numbers], own))
        if design.has_random_beta:
            root = mixing[:-1, :-1]
            found.append(Effects(-mixing[None, :-1, -1], (root @ root.T)[None]))
        return found

    def _log_sd(self, params: Array) -> float:
        return float(self.design.extra[0, 0] @ params[self.design.phi])

    def _mixing(self, params: Array, total: Array) -> Array:
        """What makes of C the residual, and under REML the fixed effects' errors before it."""
        size = len(total) - 1
        found = np.zeros((size + 1, 1 + size * self.design.has_random_beta))
        if self.design.has_random_beta:
            found[:size, :size] = root = np.linalg.inv(np.linalg.cholesky(total[:size, :size])).T
            found[:size, -1] = -root @ (root.T @ total[:size, size])
        else:
            found[:size, -1] = -params[self.design.beta]
        found[-1, -1] = 1
        return found

    def is_stiff(self, params: Array) -> bool:
        """Would the differences lose too many digits there?"""
        precision = np.exp(-2 * self._log_sd(params))
        largest = max(np.abs(params[self.design.theta]).max(), 1e-3) ** 2
        return not precision * self._largest * largest < STIFF

    def surrogate(self, params: Array, tolerance: float) -> Evaluation:
        try:
            return self._evaluate(params).penalised(self.design.penalty, params)
        except np.linalg.LinAlgError:  # a trial step so wild that the precision overflowed
            return Evaluation(-np.inf, params * np.nan, np.outer(params, params) * np.nan)

    def _absorbed(self, factor: Array, precision: float) -> tuple[float, Array, list[list[Array]]]:
        """The log determinant of the effects' precision; C' inv(V) C; and each K and J."""
        log_det, total, found = 0.0, precision * self._cc, []
        for zz, zc, pairs, _ in self._components:
            own = np.append(factor, 0)[pairs]
            right = precision * np.concatenate([zz, zc], axis=2)
            left, size = own.swapaxes(1, 2) @ right, zz.shape[1]
            root = np.linalg.cholesky(left[:, :, :size] @ own + np.eye(size))
            white = left / root if size == 1 else np.linalg.solve(root, left)
            log_det += 2 * np.log(np.einsum("caa->ca", root)).sum()
            total = total - np.tensordot(white[:, :, size:], white[:, :, size:], ([0, 1], [0, 1]))
            found.append(np.split(right - white[:, :, :size].swapaxes(1, 2) @ white, [size], 2))
        return log_det, total, found

    def _evaluate(self, params: Array) -> Evaluation:
        design, (rows, columns) = self.design, self._entries
        theta, log_sd = params[design.theta], self._log_sd(params)
        units = np.zeros((len(theta), self._width, self._width))  # Lambda's derivatives
        units[np.arange(len(theta)), rows, columns] = 1
        factor = np.tensordot(theta, units, 1)
        log_det, total, absorbed = self._absorbed(factor, np.exp(-2 * log_sd))

        size, integrated, mixing = (
            len(total) - 1,
            design.has_random_beta,
            self._mixing(params, total),
        )
        if integrated:
            log_det -= 2 * (np.log(np.diag(mixing)[:size]).sum() + size * LOG_ROOT_2PI)
        on_beta, n = total[:size] @ mixing[:, -1], self._n - size * integrated
        squares = mixing[:, -1] @ total @ mixing[:, -1]

        changes = units @ factor.T + factor @ units.swapaxes(1, 2)  # G's derivatives
        changes = np.column_stack([changes.reshape(len(theta), -1), np.zeros(len(theta))])
        in_g, curvature = np.zeros(self._width**2 + 1), np.zeros((len(theta), len(theta)))
        along = np.zeros((len(theta), len(total), mixing.shape[1]))
        for (_, _, pairs, _), (k, j) in zip(self._components, absorbed, strict=True):
            own, mixed = changes[:, pairs], j @ mixing
            outer = mixed @ mixed.swapaxes(1, 2) - k
            in_g += np.bincount(pairs.ravel() + 1, outer.ravel(), len(in_g))
            moved, turned = own @ mixed, k @ own
            along += np.tensordot(moved, j, ([1, 2], [0, 1])).swapaxes(1, 2)
            curvature += _inner(turned, turned.swapaxes(2, 3)) / 2 - _inner(moved, k @ moved)
        slopes = in_g[1:].reshape(factor.shape)
        score = (slopes @ factor)[rows, columns]
        curvature += slopes[rows[:, None], rows] * (columns[:, None] == columns)
        mixed = mixing.T @ along
        errors, fitted = mixed[:, :-1, :-1], mixed[:, :-1, -1]
        curvature += _inner(errors, errors) / 2 + fitted @ fitted.T

        # The derivatives along the path on which Lambda and the residual sd grow together.
        in_sd = squares - n - theta @ score
        with_theta = -mixed[:, -1, -1] - score - curvature @ theta
        twice = -2 * squares - theta @ (score + curvature @ theta + 2 * with_theta)
        theta_beta = -along[:, :size, -1]
        sd_beta = -2 * on_beta - theta @ theta_beta
        hessian: Array = np.zeros((size + 1 + len(theta),) * 2)
        hessian[:size, :size], hessian[size + 1 :, size + 1 :] = -total[:size, :size], curvature
        hessian[size, :size], hessian[size + 1 :, :size] = sd_beta, theta_beta
        hessian[size, size], hessian[size + 1 :, size] = twice, with_theta
        hessian = louis.hessian_from_lower(hessian)
        scales = np.concatenate([np.ones(size), design.extra[0, 0], np.ones(len(theta))])
        gradient = scales * np.concatenate([on_beta, [in_sd], score])
        information, kept = -hessian * np.outer(scales, scales), slice(size * integrated, None)
        llf = self._constant - self._n * log_sd - (log_det + squares) / 2
        return Evaluation(float(llf), gradient[kept], information[kept, kept])


def _inner(left: Array, right: Array) -> Array:
    """The inner product of each of `left` with each of `right`."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
