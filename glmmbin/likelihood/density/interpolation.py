"""The compiled loops that read the tables of `tabulated`."""

import numpy as np

from glmmbin._arrays import Array, Index, Mask
from glmmbin._compiled import compiled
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


@compiled
def _read(
    pieces: Array, kinds: Index, weights: Array, eta: Array, sites: Array, out: Array, missed: Mask
) -> None:
    last, order = pieces.shape[1] - 1.0, len(out) - 1
    centre = slope = precision = 0.0
    for i in range(len(kinds)):
        if sites.shape[1]:
            centre, slope, precision = sites[0, i], sites[1, i], sites[2, i]
        table, weight, total = pieces[kinds[i]], weights[i], 0.0
        origin = (centre + REACH) * PER_UNIT + 1
        for k in range(eta.shape[1]):
            deviation = eta[i, k]
            place = origin + deviation * PER_UNIT
            place = min(place, last) if place > 0 else 0.0  # NaN too goes to a piece of NaN
            piece = int(place)
            c, t = table[np.uint64(piece)], place - piece
            # Horner's rule, whose partial sums are the coefficients of the derivative's.
            a4 = c[4] + t * c[5]
            a3 = c[3] + t * a4
            a2 = c[2] + t * a3
            a1 = c[1] + t * a2
            value = c[0] + t * a1
            total += value
            site_slope = slope - precision * deviation
            out[0, i, k] = weight * value - 0.5 * deviation * (slope + site_slope)
            if order > 0:
                b3 = a4 + t * c[5]
                b2 = a3 + t * b3
                b1 = a2 + t * b2
                out[1, i, k] = weight * PER_UNIT * (a1 + t * b1) - site_slope
                if order > 1:
                    half = b1 + t * (b2 + t * (b3 + t * c[5]))
                    out[2, i, k] = weight * 2 * PER_UNIT**2 * half + precision
        missed[i] |= total - total != 0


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
    own = _NO_SITES if sites is None else sites
    _read(pieces, kinds, weights, np.ascontiguousarray(eta, float), own, out, missed)
