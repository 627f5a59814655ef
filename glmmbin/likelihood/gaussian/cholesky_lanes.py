"""`BlockedCholesky.forward` and `backward` as compiled loops, with a draw in each lane."""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, Index, Sparse
from glmmbin._compiled import compiled
from glmmbin._lanes import WIDTH, Lanes, as_lanes, lanes, spread


class _Product(NamedTuple):
    """Arrays of lanes, each (rows, sets of draws)."""

    values: Lanes
    out: Lanes


@compiled
def _add_sparse(pointers: Index, columns: Index, entries: Array, arrays: _Product) -> None:
    values, out = as_lanes(arrays)
    for i in range(len(out)):
        for k in range(out.shape[1]):
            total = out[i, k]
            for e in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
                total += entries[e] * values[np.uint32(columns[e]), k]
            out[i, k] = total


@compiled
def _set_triangle(matrix: Array, lower: bool, arrays: _Product) -> None:
    """Four rows go together, since one sum alone would wait for each of its terms."""
    values, out = as_lanes(arrays)
    size = len(out)
    for start in range(0, size, 4):
        a, b, c, d = (
            start,
            min(start + 1, size - 1),
            min(start + 2, size - 1),
            min(start + 3, size - 1),
        )
        for k in range(out.shape[1]):
            one = two = three = four = spread(0.0)
            for j in range(np.uint64(0 if lower else a), np.uint64(d + 1 if lower else size)):
                one += matrix[a, j] * values[j, k]
                two += matrix[b, j] * values[j, k]
                three += matrix[c, j] * values[j, k]
                four += matrix[d, j] * values[j, k]
            out[a, k], out[b, k], out[c, k], out[d, k] = one, two, three, four


def _rows(matrix: Sparse) -> tuple[Index, Index, Array]:
    own = matrix.tocsr()
    return own.indptr.astype(np.int64), own.indices.astype(np.int32), own.data


class LaneFactor:
    """inv(L), from inv(L1), F and inv(L2). The draws must be a multiple of `WIDTH`."""

    def __init__(self, first: Sparse, cross: Sparse, rest: Array) -> None:
        gain = -(cross.T @ first)
        self._n_first = first.shape[0]
        self._forward = _rows(first), _rows(gain), np.ascontiguousarray(rest)
        self._backward = _rows(first.T), _rows(gain.T), np.ascontiguousarray(rest.T)

    def _split(self, values: Array) -> list[Array]:
        """The first grouping's part and the rest, as lanes."""
        own = np.ascontiguousarray(values, float).reshape(len(values), -1, WIDTH)
        return [own[: self._n_first], own[self._n_first :]]

    def forward(self, values: Array) -> Array:
        (first, gain, rest), (top, bottom) = self._forward, self._split(values)
        found = lanes(len(values), top.shape[1])
        _add_sparse(*first, _Product(top, found[: self._n_first]))
        _add_sparse(*gain, _Product(top, bottom := bottom.copy()))
        _set_triangle(rest, True, _Product(bottom, found[self._n_first :]))
        return found.reshape(values.shape)

    def backward(self, values: Array) -> Array:
        (first, gain, rest), (top, bottom) = self._backward, self._split(values)
        found = lanes(len(values), top.shape[1])
        _set_triangle(rest, False, _Product(bottom, found[self._n_first :]))
        _add_sparse(*first, _Product(top, found[: self._n_first]))
        _add_sparse(*gain, _Product(found[self._n_first :], found[: self._n_first]))
        return found.reshape(values.shape)
