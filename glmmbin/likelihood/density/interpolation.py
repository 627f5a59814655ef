"""The compiled loops that read the tables of `tabulated`."""

import numpy as np

from glmmbin._arrays import Array, Index, Mask
from glmmbin._compiled import compiled, inner
from glmmbin.likelihood.density.tabulated import PER_UNIT, REACH

_MIXER = np.uint64(0x9E3779B97F4A7C15)
# Products for equal rows may differ in their last bits, which must not make them two kinds.
_ROUNDING, _DROPPED = np.uint64(1 << 7), np.uint64(8)
_NO_SITES = np.empty((3, 0))


@compiled
def _hash(bits: np.ndarray, skipped: int, out: np.ndarray) -> None:
    for i in range(len(bits)):
        code = np.uint64(1)
        for column in range(bits.shape[1]):
            if column != skipped:
                code = (code ^ ((bits[i, column] + _ROUNDING) >> _DROPPED)) * _MIXER
                code ^= code >> np.uint64(32)
        out[i] = code


def _hashes(obs: Array, weight_column: int) -> np.ndarray:
    _hash(obs.view(np.uint64), weight_column, found := np.empty(len(obs), np.uint64))
    return found


def index(kinds: Array, weight_column: int, size: int) -> tuple[Index, np.ndarray]:
    """The kind in each of `size` slots, counted from 1; and the hash that it must have."""
    hashes = _hashes(np.ascontiguousarray(kinds), weight_column)
    used, first = np.unique(hashes.view(np.int64) & (size - 1), return_index=True)
    slots = np.zeros(size, int)
    slots[used] = 1 + first
    return slots, np.append(np.uint64(0), hashes)


def classify(
    obs: Array, weight_column: int, slots: Index, known: np.ndarray
) -> tuple[Index, Array]:
    hashes = _hashes(obs, weight_column)
    kinds = slots.take(hashes.view(np.int64) & (len(slots) - 1))
    kinds *= known.take(kinds) == hashes
    return kinds, obs[:, weight_column].copy()


@inner
def _locate(eta: Array, centre: float, last: int, numbers: Index, fractions: Array) -> None:
    """Set the number of the piece that each `centre + eta` falls in, and how far along it."""
    origin = (centre + REACH) * PER_UNIT + 1
    for k in range(len(eta)):
        place = origin + eta[k] * PER_UNIT
        place = min(place, last) if place > 0 else 0.0  # NaN too goes to a piece of NaN
        numbers[k] = piece = np.int32(place)
        fractions[k] = place - piece


@inner
def _horner(c: Array, t: float) -> tuple[float, float, float]:
    """A quintic and its first two derivatives. Each one's partial sums serve the next."""
    a4 = c[4] + t * c[5]
    a3 = c[3] + t * a4
    a2 = c[2] + t * a3
    a1 = c[1] + t * a2
    b3 = a4 + t * c[5]
    b2 = a3 + t * b3
    b1 = a2 + t * b2
    return c[0] + t * a1, a1 + t * b1, 2 * (b1 + t * (b2 + t * (b3 + t * c[5])))


@compiled
def _read(
    pieces: Array,
    kinds: Index,
    weights: Array,
    eta: Array,
    sites: Array,
    numbers: Index,
    out: Array,
    missed: Mask,
) -> None:
    # Reading a piece cannot be vectorised, so all that can has a loop of its own.
    order = len(out) - 1
    for i in range(len(kinds)):
        table, weight, total = pieces[kinds[i]], weights[i], 0.0
        value, slope, curvature = out[0, i], out[min(order, 1), i], out[order, i]
        fractions = value  # each is read before its value is written
        _locate(eta[i], sites[0, i] if sites.shape[1] else 0.0, len(table) - 1, numbers, fractions)
        for k in range(len(value)):
            own = _horner(table[numbers[k]], fractions[k])
            value[k], total = weight * own[0], total + own[0]
            if order > 0:
                slope[k] = weight * PER_UNIT * own[1]
            if order > 1:
                curvature[k] = weight * PER_UNIT**2 * own[2]
        missed[i] |= total - total != 0
        if sites.shape[1]:
            deviation, rise, precision = eta[i], sites[1, i], sites[2, i]
            for k in range(len(value)):
                value[k] -= deviation[k] * (rise - 0.5 * precision * deviation[k])
            if order > 0:
                for k in range(len(slope)):
                    slope[k] -= rise - precision * deviation[k]
            if order > 1:
                for k in range(len(curvature)):
                    curvature[k] += precision


def read(
    pieces: Array,
    kinds: Index,
    weights: Array,
    eta: Array,
    sites: Array | None,
    out: Array,
    missed: Mask,
) -> None:
    """Fill `out` with each row's weighted function and its derivatives; or mark it as `missed`.

    With `sites`, the (3, rows) centres, slopes and precisions, `eta` is measured from the centre,
    and the log of the site is taken away.
    """
    own, numbers = _NO_SITES if sites is None else sites, np.empty(eta.shape[1], np.uint32)
    _read(pieces, kinds, weights, np.ascontiguousarray(eta, float), own, numbers, out, missed)
