"""`interpolation` in NumPy, for a family so dear that its tables repay a small fit."""

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin.design.aggregate import scrambled
from glmmbin.likelihood.density.tabulated import PER_UNIT


def _hashes(obs: Array, weight_column: int) -> np.ndarray:
    """Products for equal rows may differ in their last byte, which must not make two kinds."""
    code: np.ndarray = np.zeros(len(obs), np.uint64)
    for column in np.delete(obs, weight_column, 1).T:
        code = scrambled(code + ((column.view(np.uint64) + 128) >> 8))
    return code


def index(kinds: Array, weight_column: int, size: int) -> tuple[Index, np.ndarray]:
    """The kinds, counted from 1, in the order of their hashes; and those hashes."""
    order = np.argsort(hashes := _hashes(kinds, weight_column))
    return 1 + order, hashes[order]


def classify(obs: Array, weight_column: int, kinds: Index, known: np.ndarray, out: Array) -> None:
    """Set the (2, rows) kinds and weights."""
    hashes = _hashes(obs, weight_column)
    places = np.searchsorted(known, hashes) % len(known)
    out[:2] = kinds[places] * (known[places] == hashes), obs[:, weight_column]


def read(pieces: Array, rows: Array, eta: Array, order: int) -> Array:
    """The values and derivatives that `interpolation.read` gives."""
    (kind, weight, *sites), size = rows[:, :, None], pieces.shape[2]
    place = (eta + sites[0] if sites else eta) * PER_UNIT + np.float64(size / 2)
    place = np.fmin(np.fmax(place, 0), size - 1) + kind * size
    t = place - (piece := place.astype(int))
    flat, found = pieces[0].ravel(), np.zeros((1 + order, *eta.shape))
    piece *= pieces.shape[3]
    for power in reversed(range(pieces.shape[3])):  # Horner's rule
        for k in reversed(range(min(1 + order, pieces.shape[3] - power))):
            found[k] *= t
            found[k] += found[k - 1] if k else flat[power:].take(piece)
    found *= np.reshape([1, PER_UNIT, 2 * PER_UNIT**2][: 1 + order], (-1, 1, 1)) * weight
    if sites:
        _, rise, precision = sites
        own = rise - precision * eta
        for values, site in zip(found, (0.5 * eta * (rise + own), own, -precision), strict=False):
            values -= site
    return found
