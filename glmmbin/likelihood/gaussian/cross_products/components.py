"""The solver for many small components, each as one dense matrix."""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, Index, Mask, inner_products, places_within
from glmmbin.design import Design
from glmmbin.likelihood.effects import Effects
from glmmbin.likelihood.gaussian.cross_products import sums
from glmmbin.likelihood.gaussian.cross_products.sums import ChangeSums, RowSums, Solver


class _Components(NamedTuple):
    """Components of about one size, each padded to it with effects that no row has."""

    zz: Array  # (components, effects, effects)
    zc: Array  # (components, effects, 1 + fixed effects)
    pairs: Index  # like zz: each pair's place in Lambda, flattened; or -1, if of two levels
    numbers: Index  # (components, effects); or -1, for padding


class ComponentSolver(Solver):
    def __init__(self, design: Design, given: RowSums, owner: Index) -> None:
        """`owner` is the component of each effect."""
        self._design, self._cc, zz = design, given.cc, given.zz.tocoo()
        starts, width = sums.first_effects(design), len(design.column_terms)
        column = np.repeat(np.arange(width), np.diff(starts))
        level = np.arange(starts[-1]) - starts[column]
        place, sizes = places_within(owner), np.bincount(owner)
        classes = np.ceil(3 * np.log2(sizes)).astype(int)
        term = np.repeat(np.arange(len(design.terms)), [t.structure.size for t in design.terms])
        self._components = []
        for chosen in (classes == own for own in np.unique(classes)):
            number, shape = np.cumsum(chosen) - 1, (chosen.sum(), sizes[chosen].max())
            mine, held = chosen[owner], chosen[owner[zz.row]]
            found = np.zeros((*shape, shape[1])), np.zeros((*shape, len(given.cc)))
            rows, columns = zz.row[held], zz.col[held]
            found[0][number[owner[rows]], place[rows], place[columns]] = zz.data[held]
            slots = number[owner[mine]], place[mine]
            found[1][slots] = given.zc[mine]
            units, axes, numbers = np.full((3, *shape), -1)
            numbers[slots] = np.flatnonzero(mine)
            units[slots], axes[slots] = (level * len(term) + term[column])[mine], column[mine]
            same: Mask = (units[:, :, None] == units[:, None]) & (units[:, None] >= 0)
            pairs = np.where(same, axes[:, :, None] * width + axes[:, None], -1)
            self._components.append(_Components(*found, pairs, numbers))

    def move(self, factor: Array, precision: float) -> tuple[float, Array]:
        log_det, total, self._absorbed = 0.0, precision * self._cc, list[list[Array]]()
        self._factor, self._precision = factor, precision
        for zz, zc, pairs, _ in self._components:
            own = np.append(factor, 0)[pairs]
            right = precision * np.concatenate([zz, zc], axis=2)
            left, size = own.swapaxes(1, 2) @ right, zz.shape[1]
            root = np.linalg.cholesky(left[:, :, :size] @ own + np.eye(size))
            white = left / root if size == 1 else np.linalg.solve(root, left)
            log_det += 2 * np.log(np.einsum("caa->ca", root)).sum()
            total = total - np.tensordot(white[:, :, size:], white[:, :, size:], ([0, 1], [0, 1]))
            right -= white[:, :, :size].swapaxes(1, 2) @ white
            self._absorbed.append(np.split(right, [size], 2))
        return log_det, total

    def change_sums(self, changes: Array, mixing: Array, rough: bool) -> ChangeSums:
        padded = np.column_stack([changes.reshape(len(changes), -1), np.zeros(len(changes))])
        slopes, along = np.zeros(padded.shape[1]), np.zeros((len(changes), *mixing.shape))
        squares, traces = np.zeros((2, len(changes), len(changes)))
        for (_, _, pairs, _), (k, j) in zip(self._components, self._absorbed, strict=True):
            own, mixed = padded[:, pairs], j @ mixing
            outer = mixed @ mixed.swapaxes(1, 2) - k
            slopes += np.bincount(pairs.ravel() + 1, outer.ravel(), len(slopes))
            moved, turned = own @ mixed, k @ own
            along += np.tensordot(moved, j, ([1, 2], [0, 1])).swapaxes(1, 2)
            squares += inner_products(moved, k @ moved)
            traces += inner_products(turned, turned.swapaxes(2, 3))
        return ChangeSums(slopes[1:].reshape(changes.shape[1:]), along, squares, traces)

    def effects(self, mixing: Array) -> list[Effects]:
        design, count = self._design, sums.first_effects(self._design)[-1]
        means, (rows, places) = np.empty(count + 1), np.empty((2, count + 1), int)
        blocks: list[Array] = []
        for zz, zc, pairs, numbers in self._components:
            own, size = np.append(self._factor, 0)[pairs], zz.shape[1]
            left = self._precision * own.swapaxes(1, 2)
            covariance = np.linalg.inv(left @ zz @ own + np.eye(size))
            moves = covariance @ left @ zc @ mixing
            means[numbers], places[numbers] = moves[..., -1], np.arange(size)
            rows[numbers] = sum(map(len, blocks)) + size * np.arange(numbers.size).reshape(-1, size)
            blocks.append((covariance + moves[..., :-1] @ moves[..., :-1].swapaxes(1, 2)).ravel())
        found, covariances = [], np.concatenate(blocks)
        for columns in design.term_columns:
            numbers = sums.level_effects(design, np.r_[columns])
            own = covariances[rows[numbers][:, :, None] + places[numbers][:, None]]
            found.append(Effects(means[numbers], own))
        return found
