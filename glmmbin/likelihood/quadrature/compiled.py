"""The innermost depth of `kernel.integrate` as compiled loops, for any family and any forest.

That depth has all the rows and most of the nodes. The family's values come in as arrays, and the
depths above are left to `kernel`. A leaf's nodes run along one axis, the innermost fastest.
"""

from typing import NamedTuple

import numpy as np

from glmmbin import _compiled
from glmmbin._arrays import Array, Index
from glmmbin.likelihood import hermite, louis
from glmmbin.likelihood.quadrature import kernel
from glmmbin.likelihood.quadrature.block import TreeBlock

NEGLIGIBLE = -64.0  # the log of a node's weight, beside the largest


class Leaves(NamedTuple):
    starts: Index  # (leaves + 1,): where each one's rows begin
    placement: Array  # (depths, 1 + depths, leaves)
    grid: Array  # (1 + depths, nodes)


class Regressors(NamedTuple):
    """eta's derivative in the parameter `places[j]` is `values[row, j]` times (1, u)[`axes[j]`]."""

    rows: Index  # the design's row behind each of the block's
    values: Array
    axes: Index
    places: Index
    extra: Array  # the design's matrices of the extra predictors
    phi: int  # the place of their first parameter


class RowDerivatives(NamedTuple):
    """Those of the log-density, at each (row, node)."""

    slope: Array
    curvature: Array
    first: Array  # this and the rest as in `ExtraDerivatives`
    cross: Array
    second: Array


@_compiled.inner
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@_compiled.inner
def _add(out: Array, factor: float, values: Array) -> None:
    for k in range(len(out)):
        out[k] += factor * values[k]


@_compiled.inner
def _effects(leaves: Leaves, leaf: int, out: Array) -> None:
    """Set the (1 + depths, nodes) values of (1, u) under one leaf."""
    for k in range(out.shape[1]):
        out[0, k] = 1.0
    for a in range(len(leaves.placement)):
        centre, gain = leaves.placement[a, 0, leaf], leaves.placement[a, 1, leaf]
        for k in range(out.shape[1]):
            out[1 + a, k] = centre + gain * leaves.grid[1, k]
        for b in range(2, a + 2):
            _add(out[1 + a], leaves.placement[a, b, leaf], leaves.grid[b])


@_compiled.compiled
def _eta(leaves: Leaves, fixed: Array, loadings: Array, u: Array, out: Array) -> None:
    for leaf in range(len(leaves.starts) - 1):
        _effects(leaves, leaf, u)
        for i in range(leaves.starts[leaf], leaves.starts[leaf + 1]):
            centre, loading = fixed[i], loadings[0, i]
            for k in range(out.shape[1]):
                out[i, k] = centre + loading * u[1, k]
            for a in range(1, len(loadings)):
                _add(out[i], loadings[a, i], u[1 + a])


@_compiled.compiled
def _log_weights(
    leaves: Leaves, density: Array, rule: Array, u: Array, out: Array, tops: Array
) -> None:
    """Set each node's log weight, less the largest among the innermost nodes; and that largest."""
    inner = out.shape[1] // tops.shape[1]
    for leaf in range(len(out)):
        _effects(leaves, leaf, u)
        own = out[leaf]
        for k in range(len(own)):
            own[k] = rule[k] - 0.5 * u[-1, k] ** 2
        for i in range(leaves.starts[leaf], leaves.starts[leaf + 1]):
            _add(own, 1.0, density[i])
        for a in range(tops.shape[1]):
            nodes, top = own[a * inner : (a + 1) * inner], -np.inf
            for k in range(inner):
                top = max(top, nodes[k])
            for k in range(inner):
                nodes[k] -= top
            tops[leaf, a] = top


@_compiled.compiled
def _exponentiate(values: Array) -> None:
    """Replace values of at most zero by their exp, to twelve digits. A series vectorises."""
    for k in range(len(values)):
        r = values[k] / 256
        y = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800))))
        y = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * y)))))
        for _ in range(8):
            y *= y
        values[k] = 0.0 if values[k] < NEGLIGIBLE else y


@_compiled.inner
def _weighted_effects(leaves: Leaves, leaf: int, weights: Array, u: Array, out: Array) -> None:
    """Set `u` as `_effects` does, and `out` to that times the nodes' weights."""
    _effects(leaves, leaf, u)
    for a in range(len(u)):
        for k in range(u.shape[1]):
            out[a, k] = weights[leaf, k] * u[a, k]


@_compiled.compiled
def _expected_scores(
    leaves: Leaves, on: Regressors, of: RowDerivatives, weights: Array, work: Array, out: Array
) -> None:
    """Add up each leaf's complete-data score, over nodes with those weights."""
    u, weighted, sums = work[0], work[1], work[2, 0]
    for leaf in range(len(weights)):
        _weighted_effects(leaves, leaf, weights, u, weighted)
        for i in range(leaves.starts[leaf], leaves.starts[leaf + 1]):
            row = on.rows[i]
            for a in range(len(u)):
                sums[a] = _dot(weighted[a], of.slope[i])
            for j in range(len(on.axes)):
                out[leaf, on.places[j]] += on.values[row, j] * sums[on.axes[j]]
            for m in range(len(on.extra)):
                total = _dot(weighted[0], of.first[m, i])
                for p in range(on.extra.shape[2]):
                    out[leaf, on.phi + p] += on.extra[m, row, p] * total


@_compiled.compiled
def _node_scores(leaves: Leaves, on: Regressors, of: RowDerivatives, u: Array, out: Array) -> None:
    """Add up the (parameters, leaves, nodes) complete-data scores."""
    for leaf in range(out.shape[1]):
        for i in range(leaves.starts[leaf], leaves.starts[leaf + 1]):
            row = on.rows[i]
            for j in range(len(on.axes)):
                _add(out[on.places[j], leaf], on.values[row, j], of.slope[i])
            for m in range(len(on.extra)):
                for p in range(on.extra.shape[2]):
                    if on.extra[m, row, p]:
                        _add(out[on.phi + p, leaf], on.extra[m, row, p], of.first[m, i])
        _effects(leaves, leaf, u)
        for j in range(len(on.axes)):
            if on.axes[j]:
                own, factor = out[on.places[j], leaf], u[on.axes[j]]
                for k in range(len(own)):
                    own[k] *= factor[k]


@_compiled.compiled
def _centre(scores: Array, conditional: Array, roots: Array, means: Array) -> None:
    """Set the means over the innermost nodes, and leave the deviations times `roots`."""
    for j in range(len(scores)):
        for unit in range(scores.shape[1]):
            own, root = scores[j, unit], roots[unit]
            means[j, unit] = mean = _dot(own, conditional[unit])
            for k in range(len(own)):
                own[k] = (own[k] - mean) * root[k]


@_compiled.compiled
def _hessian(
    leaves: Leaves,
    on: Regressors,
    of: RowDerivatives,
    weights: Array,
    work: Array,
    moments: Array,
    out: Array,
) -> None:
    """Set each leaf's moments of (1, u); and add up a matrix which, with its transpose, makes the
    expected complete-data Hessian.
    """
    u, weighted, sums = work[0], work[1], work[2]
    for leaf in range(len(weights)):
        _weighted_effects(leaves, leaf, weights, u, weighted)
        for a in range(len(u)):
            for b in range(a + 1):
                moments[a, b, leaf] = moments[b, a, leaf] = _dot(weighted[a], u[b])
        for i in range(leaves.starts[leaf], leaves.starts[leaf + 1]):
            row, curvature = on.rows[i], of.curvature[i]
            for a in range(len(u)):
                for b in range(a + 1):
                    total, left, right = 0.0, weighted[a], u[b]
                    for k in range(len(curvature)):
                        total += left[k] * right[k] * curvature[k]
                    sums[a, b] = sums[b, a] = total
            for j in range(len(on.axes)):
                value, along, into = on.values[row, j], sums[on.axes[j]], out[on.places[j]]
                into[on.places[j]] += 0.5 * value**2 * along[on.axes[j]]
                for other in range(j):
                    into[on.places[other]] += value * on.values[row, other] * along[on.axes[other]]
            if len(on.extra):
                _extra_hessian(on, of, i, weighted, sums[0], out)


@_compiled.inner
def _extra_hessian(
    on: Regressors, of: RowDerivatives, i: int, weighted: Array, sums: Array, out: Array
) -> None:
    """Add one row's part of `_hessian` in phi."""
    row, size = on.rows[i], on.extra.shape[2]
    for m in range(len(on.extra)):
        for a in range(len(weighted)):
            sums[a] = _dot(weighted[a], of.cross[m, i])
        for p in range(size):
            value = on.extra[m, row, p]
            for j in range(len(on.axes) if value != 0 else 0):
                out[on.phi + p, on.places[j]] += value * on.values[row, j] * sums[on.axes[j]]
        for other in range(m + 1):
            total = _dot(weighted[0], of.second[m, other, i]) * (0.5 if other == m else 1.0)
            for p in range(size):
                value = on.extra[m, row, p] * total
                for q in range(size):
                    out[on.phi + p, on.phi + q] += value * on.extra[other, row, q]


def _regressors(block: TreeBlock) -> Regressors:
    design, places = block.design, np.arange(block.design.n_params)
    axes = np.append(np.zeros(design.beta.stop, int), 1 + block.depths[design.entries[1]])
    places = np.append(places[design.beta], places[design.theta])
    values, extra = design.regressors
    return Regressors(block.forest.rows, values, axes, places, extra, design.phi.start)


def integrate(block: TreeBlock, full: bool) -> kernel.Pass:
    """`kernel.integrate`, for a block whose nodes need not follow the posterior."""
    forest, rows, grid, inner = block.forest, block.rows, block.grid, block.counts[-1]
    starts = np.append(forest.starts[-1], len(forest.rows))
    leaves = Leaves(starts, np.ascontiguousarray(block.placement), grid)
    size, last, n_params = grid.shape[1], forest.depth - 1, block.design.n_params
    work, eta = np.empty((3, len(grid), size)), np.empty((len(forest.rows), size))
    _eta(leaves, rows.fixed, rows.loadings, work[0], eta)
    density = [np.ascontiguousarray(a) for a in block.density.log_density(rows.obs, eta, 1 + full)]
    extra = block.density.extra_derivatives(rows.obs, eta, 1 + full)
    parts = extra if full else (extra.first, extra.first[:0], np.empty((0, 0, 0, 0)))
    of = RowDerivatives(density[1], density[-1], *map(np.ascontiguousarray, parts))

    nodes, log_rule = hermite.rule(inner)
    weights, tops = np.empty((forest.n_leaves, size)), np.empty((forest.n_leaves, size // inner))
    rule = np.tile(log_rule + nodes**2 / 2, size // inner)
    _log_weights(leaves, density[0], rule, work[0], weights, tops)
    _exponentiate(weights.ravel())
    within = weights.reshape(-1, inner)
    totals = within @ np.ones(inner)
    tops += np.log(totals.reshape(tops.shape) * block.placement[last, -1][:, None])
    llf, conditional, joint = kernel.weights_above(block, tops, last)
    above = kernel.reaching(block, joint, last).ravel()
    on, weights = _regressors(block), (within * (above / totals)[:, None]).reshape(weights.shape)
    if not full:
        _expected_scores(leaves, on, of, weights, work, means := np.zeros((len(tops), n_params)))
        per_tree = np.vstack([llf, forest.to_trees(means.T, last) / block.copies])
        return kernel.Pass(per_tree, *[np.empty(0)] * 3)

    _node_scores(leaves, on, of, work[0], scores := np.zeros((n_params, *weights.shape)))
    means, within = np.empty((n_params, len(within))), within / totals[:, None]
    _centre(scores.reshape(n_params, -1, inner), within, np.sqrt(weights).reshape(-1, inner), means)
    spread = scores.reshape(n_params, -1)
    means = means.reshape(n_params, *tops.shape)
    score, variance = kernel.score_above(block, means, conditional, joint, full)
    half, moments = np.zeros((n_params, n_params)), np.empty((len(grid), len(grid), len(tops)))
    _hessian(leaves, on, of, weights, work, moments, half)
    information = louis.information(half + half.T, variance + spread @ spread.T)
    return kernel.Pass(np.vstack([llf, score]), half + half.T, information, moments / moments[0, 0])
