"""The innermost depth of `kernel.integrate` as one compiled loop, for any family and any forest.

That depth has all the rows and most of the nodes; those above are left to `kernel`. Each of the
`Lanes` holds a leaf, so the code reads as if there were one. Given the effects above it, a leaf is
an integral in one dimension, and every inner loop runs over that integral's nodes.
"""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, Index, Mask
from glmmbin._compiled import compiled, inner
from glmmbin._lanes import WIDTH, Lanes, as_lanes, gather, if_less, load, spread, total
from glmmbin.likelihood.density.interpolation import DENSITY, located, quintic

NEGLIGIBLE = -64.0  # the log of a node's weight, beside the largest
FURTHEST = (
    10.0  # prior sds from the centre: a node beyond has no weight, and need not leave a table
)
INTEGRALS, SCORES, INFORMATION = range(3)  # the extent of a pass


class Rows(NamedTuple):
    """A row's *terms* are its log-density and then its derivatives, in the order of `Axes`."""

    starts: Index  # (leaves + 1,): where each leaf's rows begin
    fixed: Array
    loadings: Array  # (depths, rows)
    regressors: Array  # (regressors, rows)
    kinds: Array  # in `pieces`; or 0, for a row whose terms are `given`
    weights: Array
    pieces: Array
    slots: Index  # in `given`
    given: Array  # (terms, slots, nodes above, nodes)


class Axes(NamedTuple):
    """Those of `Regressors`: 1, the u of each depth, and the extra predictors.

    Over the innermost nodes they span only the *inner* axes: 1, the last u, and the extras.
    """

    of: Index  # each regressor's axis
    places: Index  # and its parameter
    inner: Index  # each axis's inner one
    first: Index  # for each inner axis, the term that is the derivative along it
    second: Index  # and for each pair of them


class Nodes(NamedTuple):
    placement: Array  # (depths, 1 + depths, leaves)
    above: Array  # (depths, nodes above): the grid of the other depths
    z: Array  # the innermost nodes
    log_rule: Array  # their weights, over the normal density


class Results(NamedTuple):
    """Arrays of lanes, but for the last two. A symmetric matrix has only its lower triangle."""

    tops: Lanes  # (nodes above, groups): the largest log weight of the innermost nodes
    totals: Lanes  # likewise: the sum of their weights, in units of the largest
    means: Lanes  # (parameters, nodes above, groups): of the complete-data score
    moments: Lanes  # (1 + depths, 1 + depths, groups): of (1, u)
    variance: Lanes  # (parameters, parameters): of the score about `means`
    hessian: Lanes  # (regressors, regressors)
    missed: Mask  # the rows that lay off their tables
    failed: Mask  # and their groups


class Work(NamedTuple):
    """Arrays of lanes."""

    scales: Lanes  # (axes,): the u of the depths above; else 1
    nodes: Lanes  # (2, nodes): the last u, and a row's place in its table
    weights: Lanes  # (3, nodes): times each power of the last u
    rows: Lanes  # (rows, 3 + depths): the fixed part, the loadings, the weight and the kind
    regressors: Lanes  # (2, rows, regressors): as they are, and times their `scales`
    terms: Lanes  # (rows, terms, nodes)
    sums: Lanes  # (inner axes, inner axes): one row's expected derivatives
    means: Lanes  # (parameters,)
    scores: Lanes  # (1 + parameters, nodes)
    variance: Lanes  # this and the next as in `Results`, for one group of leaves that are `alone`
    hessian: Lanes
    places: Index  # (lanes,): the rows that are being fetched


@inner
def _dot(a: Lanes, b: Lanes) -> Lanes:
    found = spread(0.0)
    for k in range(len(a)):
        found += a[k] * b[k]
    return found


@inner
def exp(values: Lanes) -> Lanes:
    """The exp of values of at most 64, to twelve digits."""
    r = values * (1 / 256)
    s = r * r
    even = 1 + s * (1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800)))))
    y = even + r * (1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880)))))
    for _ in range(8):
        y *= y
    return if_less(values, NEGLIGIBLE, 0.0, y)


@inner
def _fetch(rows: Rows, leaves: Index, work: Work) -> tuple[int, int]:
    """The fewest and the most rows of the leaves, which it copies. A leaf's last row pads it."""
    fewest, most, depths, own = len(rows.fixed), 0, len(rows.loadings), work.places
    for leaf in leaves:
        count = rows.starts[leaf + 1] - rows.starts[leaf]
        # numba would compile `min` and `max` as functions of their own, at a new user's cost.
        fewest, most = count if count < fewest else fewest, count if count > most else most
    for r in range(most):
        for lane in range(len(leaves)):
            row, last = rows.starts[leaves[lane]] + r, rows.starts[leaves[lane] + 1] - 1
            own[lane] = row if row < last else last
        work.rows[r, 0] = gather(rows.fixed, (), own)
        for a in range(depths):
            work.rows[r, 1 + a] = gather(rows.loadings, (a,), own)
        work.rows[r, depths + 1] = gather(rows.weights, (), own)
        work.rows[r, depths + 2] = gather(rows.kinds, (), own)
        for j in range(len(rows.regressors)):
            work.regressors[0, r, j] = gather(rows.regressors, (j,), own)
    return fewest, most


@inner
def _place(nodes: Nodes, leaves: Index, above: int, work: Work) -> None:
    """Set u under one of the nodes above, and the log weights but for the rows."""
    last = len(nodes.placement) - 1
    for a in range(last + 1):
        centre = spread(0.0)
        for b in range(a + 1 + (a < last)):
            centre += gather(nodes.placement, (a, b), leaves) * nodes.above[b, above]
        work.scales[1 + a] = centre
    centre, work.scales[1 + last] = work.scales[1 + last], spread(1.0)
    sd = gather(nodes.placement, (last, last + 1), leaves)
    for k in range(len(nodes.z)):
        step = sd * nodes.z[k]
        work.weights[0, k] = nodes.log_rule[k] - 0.5 * (centre + step) * (centre + step)
        step = if_less(step, FURTHEST, step, FURTHEST)
        work.nodes[0, k] = centre + if_less(step, -FURTHEST, -FURTHEST, step)


@inner
def _read(pieces: Array, row: Lanes, extras: int, extent: int, work: Work, terms: Lanes) -> None:
    """Set one row's terms from the tables."""
    last, places = len(row) - 3, work.nodes[1]
    centre, loading, weight, kind = row[0], row[last], row[last + 1], row[last + 2]
    for a in range(1, last):
        centre += row[a] * work.scales[a]
    for k in range(len(places)):
        places[k] = located(pieces, kind, centre + loading * work.nodes[0, k])
    if extent == INTEGRALS:
        for k in range(len(places)):
            terms[0, k] = quintic(pieces, DENSITY, places[k], weight)[0]
        return
    for k in range(len(places)):
        terms[0, k], terms[1, k], terms[2, k] = quintic(pieces, DENSITY, places[k], weight)
    for m in range(extras):
        for k in range(len(places)):
            terms[3 + 2 * m, k], terms[4 + 2 * m, k], _ = quintic(pieces, 1 + m, places[k], weight)
    for table in range(1 + extras, len(pieces) if extent == INFORMATION else 0):
        for k in range(len(places)):
            terms[2 + extras + table, k] = quintic(pieces, table, places[k], weight)[0]


@inner
def _mend(rows: Rows, leaves: Index, r: int, above: int, terms: Array, missed: Mask) -> bool:
    """Whether each leaf's r-th row has its (terms, nodes, lanes), once it adds those not read."""
    whole = True
    for lane in range(len(leaves)):
        i = rows.starts[leaves[lane]] + r
        padding = i >= rows.starts[leaves[lane] + 1]
        if padding or not rows.kinds[i]:
            for t in range(len(terms)):
                for k in range(terms.shape[1]):
                    terms[t, k, lane] = 0.0 if padding else rows.given[t, rows.slots[i], above, k]
            continue
        for k in range(terms.shape[1]):
            if np.isnan(terms[0, k, lane]):
                missed[i], whole = True, False
    return whole


@inner
def _weigh(work: Work) -> tuple[Lanes, Lanes]:
    """The nodes' largest log weight, and their total in its units; it sets `work.weights`."""
    weights, top, whole = work.weights, spread(-np.inf), spread(0.0)
    for k in range(weights.shape[1]):
        top = if_less(top, weights[0, k], weights[0, k], top)
    for k in range(weights.shape[1]):
        weights[0, k] = exp(weights[0, k] - top)
        whole += weights[0, k]
    share = 1 / whole
    for k in range(weights.shape[1]):
        weight, u = share * weights[0, k], work.nodes[0, k]
        weights[0, k], weights[1, k], weights[2, k] = weight, weight * u, weight * u * u
    return top, whole


@inner
def _means(count: int, axes: Axes, work: Work) -> None:
    """Set the complete-data score's mean."""
    for p in range(len(work.means)):
        work.means[p] = spread(0.0)
    for r in range(count):
        for a in range(len(axes.first)):
            work.sums[0, a] = _dot(work.weights[int(a == 1)], work.terms[r, axes.first[a]])
        for j in range(len(axes.of)):
            value = work.regressors[0, r, j] * work.scales[axes.of[j]]
            work.regressors[1, r, j] = value
            work.means[axes.places[j]] += value * work.sums[0, axes.inner[axes.of[j]]]


@inner
def _variance(count: int, axes: Axes, mass: Lanes, work: Work, out: Lanes) -> None:
    """Add `mass` times the complete-data score's variance."""
    scores, u, spare = work.scores, work.nodes[0], work.scores[len(work.means)]
    for p in range(len(work.means)):
        for k in range(len(u)):
            scores[p, k] = 0.0 - work.means[p]
    for j in range(len(axes.of)):
        axis, score = axes.inner[axes.of[j]], scores[axes.places[j]]
        for r in range(count):
            value, term = work.regressors[1, r, j], work.terms[r, axes.first[axis]]
            for k in range(len(u)):
                score[k] += value * (term[k] * u[k] if axis == 1 else term[k])
    for p in range(len(work.means)):
        for k in range(len(u)):
            spare[k] = mass * work.weights[0, k] * scores[p, k]
        for q in range(p + 1):
            out[p, q] += _dot(spare, scores[q])


@inner
def _hessian(count: int, axes: Axes, mass: Lanes, work: Work, out: Lanes) -> None:
    """Add `mass` times the complete-data Hessian's mean."""
    for r in range(count):
        for a in range(len(axes.second)):
            for b in range(a + 1):
                weights = work.weights[int(a == 1) + int(b == 1)]
                own = mass * _dot(weights, work.terms[r, axes.second[a, b]])
                work.sums[a, b], work.sums[b, a] = own, own
        values = work.regressors[1, r]
        for j in range(len(values)):
            along, value = work.sums[axes.inner[axes.of[j]]], values[j]
            for other in range(j + 1):
                out[j, other] += value * values[other] * along[axes.inner[axes.of[other]]]


@inner
def _moments(mass: Lanes, work: Work, group: int, out: Lanes) -> None:
    """Add `mass` times the moments of (1, u)."""
    last, u = len(out) - 1, work.nodes[0]
    powers = mass, mass * _dot(work.weights[0], u), mass * _dot(work.weights[1], u)
    for a in range(last + 1):
        for b in range(a + 1):
            own = powers[int(a == last) + int(b == last)]
            out[a, b, group] += own * work.scales[a] * work.scales[b]


@inner
def _empty_into(out: Lanes, scale: Lanes, own: Lanes) -> None:
    for p in range(len(out)):
        for q in range(p + 1):
            out[p, q] += scale * own[p, q]
            own[p, q] = spread(0.0)


@compiled
def integrate(
    groups: Index,
    todo: Index,
    extent: int,
    reached: Array,
    alone: bool,
    rows: Rows,
    axes: Axes,
    nodes: Nodes,
    space: Work,
    results: Results,
) -> None:
    """Integrate the (groups, lanes) leaves, in the groups `todo`, to that `extent`.

    The information needs the (nodes above, leaves) joint weights with which they are `reached`.
    It is added up as it comes, so below the first depth no row may then be missed. For a leaf that
    is `alone` in its tree the prior's weights will do, since its own integrals supply the rest.
    """
    work, out, size = as_lanes(space), as_lanes(results), nodes.above.shape[1]
    variance, hessian = (work.variance, work.hessian) if alone else (out.variance, out.hessian)
    for group in todo:
        leaves, whole, prior, posterior = groups[group], True, spread(0.0), spread(1e-300)
        fewest, count = _fetch(rows, leaves, work)
        for turn in range(size):
            above = (turn + size // 2) % size  # the middle node comes first, to scale the others
            _place(nodes, leaves, above, work)
            for r in range(count):
                terms, check = work.terms[r], spread(np.nan)
                if rows.pieces.size:
                    _read(rows.pieces, work.rows[r], len(axes.first) - 2, extent, work, terms)
                    check = _dot(terms[0], terms[0])
                if r >= fewest or np.isnan(total(check)):
                    whole &= _mend(rows, leaves, r, above, space.terms[r], out.missed)
                for k in range(len(nodes.z)):
                    work.weights[0, k] += terms[0, k]
            if not whole:
                continue
            out.tops[above, group], out.totals[above, group] = _weigh(work)
            if extent >= SCORES:
                _means(count, axes, work)
                for p in range(len(work.means)):
                    out.means[p, above, group] = work.means[p]
            if extent == INFORMATION:
                mass = load(reached, (above, WIDTH * group))
                if alone:
                    prior += mass
                    rise = out.tops[above, group] - out.tops[size // 2, group]
                    mass *= exp(rise) * out.totals[above, group]
                    posterior += mass
                _variance(count, axes, mass, work, variance)
                _hessian(count, axes, mass, work, hessian)
                _moments(mass, work, group, out.moments)
        if alone:
            scale = (1.0 if whole else 0.0) * prior / posterior
            _empty_into(out.variance, scale, variance)
            _empty_into(out.hessian, scale, hessian)
        out.failed[group] = not whole
