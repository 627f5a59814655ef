"""The factor of Tweedie's density that is free of the mean, by Dunn and Smyth's (2005) series."""

from functools import lru_cache

import numpy as np
from scipy.special import digamma, expit, gammaln

from glmmbin._arrays import CACHE_SIZE, Array, Index, slices
from glmmbin.families._gamma import trigamma

MAX_TERMS = 64  # a longer series is smooth and far from its start, so it is summed in strides


def _summed(value: Array, log_phi: Array, psi: Array) -> Array:
    value, log_phi, psi = value[:, None], log_phi[:, None], psi[:, None]
    above, below, shape = expit(psi), expit(-psi), np.exp(-psi)  # power - 1, 2 - power
    log_size = shape * (np.log(value / above) - log_phi)
    peak = np.exp(np.minimum(below * np.log(value) - log_phi, 30)) / below
    sd = np.sqrt(peak * above)
    low, high = np.floor(np.maximum(peak - 9 * sd - 2, 1)), peak + 9 * sd + 12 * above + 3
    stride = np.where(low > 1, np.ceil((high - low) / MAX_TERMS), 1)
    j = low + stride * np.arange(int(((high - low) / stride).max()) + 1)
    shapes = j * shape
    logs = j * (log_size - log_phi - np.log(below)) - gammaln(j + 1) - gammaln(shapes)
    top = logs.max(axis=1, keepdims=True)
    shares = np.exp(logs - top)
    shares /= (total := shares.sum(axis=1, keepdims=True))

    def mean(values: Array) -> Array:
        return (shares * values).sum(axis=1, keepdims=True)

    turn = shapes * digamma(shapes)
    in_phi, in_psi = -j * (1 + shape), j * (above - log_size - shape * below) + turn
    bend = j * (log_size + below * (2 * shape + 1)) - turn - shapes**2 * trigamma(shapes)
    a, b = in_phi - mean(in_phi), in_psi - mean(in_psi)
    found = [top + np.log(total * stride / value), mean(in_phi), mean(in_psi)]
    return np.hstack([*found, mean(a * a), mean(a * b + shapes), mean(b * b + bend)]).T


@lru_cache(maxsize=4)
def _remembered(packed: bytes) -> Array:
    value, log_phi, psi = np.frombuffer(packed).reshape(3, -1)
    found, positive = np.zeros((6, len(value))), np.flatnonzero(value > 0)
    for part in slices(len(positive), CACHE_SIZE // MAX_TERMS):
        rows = positive[part]
        found[:, rows] = _summed(value[rows], log_phi[rows], psi[rows])
    return found


def log_factor(value: Array, log_phi: Array, psi: Array) -> Array:
    """The log of the factor; its slopes in log phi and psi; and its three second derivatives.

    The power is 1 + expit(psi). An integrator asks for the same rows at many means.
    """
    cells = np.array(np.broadcast_arrays(value, log_phi, psi), float)
    flat = cells.reshape(3, -1) if np.isfinite(cells).all() else np.nan_to_num(cells).reshape(3, -1)
    places: Index | slice = slice(None)
    if (flat[1:] == flat[1:, :1]).all():  # then each amount is summed once
        distinct, places = np.unique(flat[0], return_inverse=True)
        flat = np.vstack([distinct, flat[1:, : len(distinct)]])
    return _remembered(flat.tobytes())[:, places].reshape(6, *cells.shape[1:])
