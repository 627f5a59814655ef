"""`kernel.integrate` as one compiled loop, for large tables of 0/1 rows under the logit link.

It takes forests of one or two depths; one depth is two, with a single outer node. A tree's nodes
run along one axis, outer nodes slowest. A row's likelihood is q = 1 / (1 + exp(-sign eta)), its
slope sign (1 - q) and its curvature -q (1 - q), so a node costs one exp and no log.
"""

from functools import cache

import numpy as np

from glmmbin._arrays import Array, Index, Mask
from glmmbin._compiled import compiled
from glmmbin.design import Design
from glmmbin.likelihood import hermite, louis
from glmmbin.likelihood.quadrature.adaptive_nodes import RowTerms
from glmmbin.likelihood.quadrature.forest import Forest
from glmmbin.likelihood.quadrature.kernel import Pass

RESCALE_ROWS = 64  # a product of so many likelihoods is scaled back, before it can underflow


@compiled
def _exponentiate(values: Array, count: int) -> None:
    """Replace values by their exp, to twelve digits, by a series: that vectorises, unlike exp."""
    for k in range(count):
        r = min(max(values[k], -700.0), 700.0) / 4096
        y = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r / 362880))
        y = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * y)))))
        for _ in range(12):
            y *= y
        values[k] = y


@compiled
def _path(placement: Array, leaf: int) -> tuple[float, float, float, float, float]:
    """The outer effect's centre and sd; the inner one's centre, gain on the outer node, and sd."""
    if len(placement) == 1:
        return 0.0, 1.0, placement[0, 0, leaf], 0.0, placement[0, 1, leaf]
    p = placement
    return p[0, 0, leaf], p[0, 1, leaf], p[1, 0, leaf], p[1, 1, leaf], p[1, 2, leaf]


@compiled
def _weigh(
    first: int,
    last: int,
    starts: Index,
    sign: Array,
    fixed: Array,
    loadings: Array,
    placement: Array,
    grid: Array,
    outer: Array,
    inner: int,
    work: Array,
) -> float:
    """A tree's log-likelihood, or NaN if it underflows.

    It leaves in `work` each leaf's conditional weights, then each row's q; and in `outer` the
    weights of the outer nodes.
    """
    size, at = len(outer) * inner, (last - first) * len(outer) * inner
    for leaf in range(first, last):
        m0, s0, m1, gain, s1 = _path(placement, leaf)
        weights = work[(leaf - first) * size :]
        for k in range(size):
            weights[k] = grid[3, k] - (m1 + gain * grid[0, k] + s1 * grid[1, k]) ** 2 / 2
        for i in range(starts[leaf], starts[leaf + 1]):
            a, b = loadings[0, i] * (len(loadings) - 1), loadings[-1, i]
            c0, c1, c2 = fixed[i] + a * m0 + b * m1, a * s0 + b * gain, b * s1
            q, minus, at = work[at:], -sign[i], at + size
            for k in range(size):
                q[k] = minus * (c0 + c1 * grid[0, k] + c2 * grid[1, k])
    _exponentiate(work, at)
    chances = work[(last - first) * size : at]
    for k in range(len(chances)):
        chances[k] = 1 / (1 + chances[k])

    for a in range(len(outer)):
        outer[a] = grid[2, a * inner] - (m0 + s0 * grid[0, a * inner]) ** 2 / 2
    llf = np.log(s0)
    for leaf in range(first, last):
        weights, scale = work[(leaf - first) * size :], _path(placement, leaf)[4]
        for i in range(starts[leaf], starts[leaf + 1]):
            q = chances[(i - starts[first]) * size :]
            for k in range(size):
                weights[k] *= q[k]
            if (i + 1 - starts[leaf]) % RESCALE_ROWS == 0:
                top = 0.0
                for k in range(size):
                    top = max(top, weights[k])
                for k in range(size):
                    weights[k] /= top
                llf += np.log(top) if top > 1e-200 else np.nan
        top = 0.0
        for a in range(len(outer)):
            total, own = 1e-300, weights[a * inner :]
            for k in range(inner):
                total += own[k]
            share, top = 1 / total, max(top, total)
            for k in range(inner):
                own[k] *= share
            outer[a] += np.log(total * scale)
        llf += 0.0 if top > 1e-200 else np.nan
    top, total = -np.inf, 0.0
    for a in range(len(outer)):
        top = max(top, outer[a])
    for a in range(len(outer)):
        outer[a] = np.exp(outer[a] - top)
        total += outer[a]
    for a in range(len(outer)):
        outer[a] /= total
    return llf + top + np.log(total)


@compiled
def _second_moments(w: Array, u: Array, size: int, out: Array) -> None:
    """The sums over nodes of w (1, u0, u1)(1, u0, u1)'."""
    t = t0 = t1 = t00 = t01 = t11 = 0.0
    for k in range(size):
        w0, w1 = w[k] * u[1, k], w[k] * u[2, k]
        t, t0, t1 = t + w[k], t0 + w0, t1 + w1
        t00, t01, t11 = t00 + w0 * u[1, k], t01 + w0 * u[2, k], t11 + w1 * u[2, k]
    out[0, 0], out[1, 1], out[2, 2] = t, t00, t11
    out[0, 1], out[0, 2], out[1, 2] = t0, t1, t01
    out[1, 0], out[2, 0], out[2, 1] = t0, t1, t01


@compiled
def _add_variance(values: Array, weights: Array, size: int, copies: float, out: Array) -> None:
    """Add the variance of values that are centred already."""
    for j in range(len(out)):
        for m in range(j + 1):
            total = 0.0
            for k in range(size):
                total += weights[k] * values[j, k] * values[m, k]
            out[j, m] += copies * total


@compiled
def _integrate(
    leaves: Index,
    starts: Index,
    trees: Index,
    counts: Index,
    copies: Array,
    sign: Array,
    fixed: Array,
    loadings: Array,
    placement: Array,
    features: Array,
    kinds: Index,
    rules: Array,
    work: Array,
    nodes: Array,
    scores: Array,
    small: Array,
    per_tree: Array,
    sums: Array,
    moments: Array,
) -> None:
    """Fill the outputs. Regressor j is `features[:, j]` times 1, u0 or u1, as `kinds` says."""
    n_params, full = len(kinds), moments.size > 0
    grid, u, joint, bent, total_scores = nodes[:4], nodes[4:7], nodes[7], nodes[8], scores[1]
    own, n_outer, inner, size = scores[0], 0, 0, 0
    for tree in trees:
        if n_outer != counts[0, tree] or inner != counts[1, tree]:
            n_outer, inner = counts[0, tree], counts[1, tree]
            size = n_outer * inner
            for k in range(size):
                a, b = divmod(k, inner)
                grid[0, k], grid[2, k] = rules[n_outer, 0, a], rules[n_outer, 1, a]
                grid[1, k], grid[3, k], u[0, k] = rules[inner, 0, b], rules[inner, 1, b], 1.0
        first, last, outer = leaves[tree], leaves[tree + 1], nodes[9, :n_outer]
        score = per_tree[tree, 1:]
        per_tree[tree, 0] = _weigh(
            first, last, starts, sign, fixed, loadings, placement, grid, outer, inner, work
        )
        for j in range(n_params):
            for a in range(n_outer):
                total_scores[j, a] = 0.0
        for leaf in range(first, last):
            m0, s0, m1, gain, s1 = _path(placement, leaf)
            weights = work[(leaf - first) * size :]
            for k in range(size):
                u[1, k], u[2, k] = m0 + s0 * grid[0, k], m1 + gain * grid[0, k] + s1 * grid[1, k]
            for a in range(n_outer):
                for k in range(a * inner, (a + 1) * inner):
                    joint[k] = outer[a] * weights[k]
            for j in range(n_params * full):
                for k in range(size):
                    own[j, k] = 0.0
            for i in range(starts[leaf], starts[leaf + 1]):
                q = work[(last - first + i - starts[first]) * size :]
                g = g0 = g1 = 0.0
                for k in range(size):
                    w = joint[k] * (1 - q[k])
                    g, g0, g1, bent[k] = g + w, g0 + w * u[1, k], g1 + w * u[2, k], w * q[k]
                for j in range(n_params):
                    score[j] += sign[i] * features[i, j] * (g, g0, g1)[kinds[j]]
                if full:
                    _second_moments(bent, u, size, small)
                    for j in range(n_params):
                        signed, weighted = sign[i] * features[i, j], copies[tree] * features[i, j]
                        for k in range(size):
                            own[j, k] += signed * (1 - q[k])
                        for m in range(j + 1):
                            sums[0, j, m] -= weighted * features[i, m] * small[kinds[j], kinds[m]]
            if full:
                _second_moments(joint, u, size, moments[leaf])
                for j in range(n_params):
                    for a in range(n_outer):
                        mean = 0.0
                        for k in range(a * inner, (a + 1) * inner):
                            own[j, k] *= u[kinds[j], k]
                            mean += weights[k] * own[j, k]
                        for k in range(a * inner, (a + 1) * inner):
                            own[j, k] -= mean
                        total_scores[j, a] += mean
                _add_variance(own, joint, size, copies[tree], sums[1])
        if full and n_outer > 1:
            for j in range(n_params):
                for a in range(n_outer):
                    total_scores[j, a] -= score[j]
            _add_variance(total_scores, outer, n_outer, copies[tree], sums[1])


@cache
def _rules(counts: tuple[int, ...]) -> Array:
    """The nodes for each count, and the log weights for an integrand that holds the prior."""
    table = np.zeros((max(counts) + 1, 2, max(counts)))
    for count in counts:
        nodes, log_rule = hermite.rule(count)
        table[count, :, :count] = nodes, log_rule + nodes**2 / 2
    return table


def integrate(
    design: Design,
    depths: Index,
    forest: Forest,
    copies: Array,
    rows: RowTerms,
    placement: Array,
    counts: Index,
    chosen: Mask,
    full: bool,
) -> Pass:
    """A pass with each chosen tree under its own counts. NaN marks a tree that needs `kernel`."""
    single, n_params = forest.depth == 1, design.n_params
    counts = np.vstack([np.ones_like(counts), counts]) if single else np.ascontiguousarray(counts)
    leaves = np.append(forest.first_leaves(0), forest.n_leaves)
    starts = np.append(forest.starts[-1], len(forest.rows))
    sizes = counts[0] * counts[1] * chosen
    z = design.z.take(forest.rows, 0)[:, design.entries[0]]
    features = np.hstack([design.x.take(forest.rows, 0), z])
    kinds = np.append(np.zeros(design.beta.stop, int), 1 + single + depths[design.entries[1]])
    per_tree, sums = np.zeros((forest.n_trees, 1 + n_params)), np.zeros((2, n_params, n_params))
    moments = np.empty((forest.n_leaves * full, 3, 3))
    # Trees with the same rule go together, which keeps the loops' lengths predictable.
    trees = np.argsort(np.minimum(sizes, 60_000).astype(np.uint16), kind="stable")
    _integrate(
        leaves,
        starts,
        trees[np.count_nonzero(~chosen) :],
        counts,
        copies,
        rows.obs[:, 0] - rows.obs[:, 1],
        rows.fixed,
        rows.loadings,
        placement,
        np.ascontiguousarray(features),
        kinds,
        _rules(tuple(np.flatnonzero(np.bincount(counts.ravel())))),
        np.empty((sizes * (np.diff(leaves) + np.diff(starts[leaves]))).max()),
        np.empty((10, sizes.max())),
        np.empty((2, n_params, sizes.max())),
        np.empty((3, 3)),
        per_tree,
        sums,
        moments,
    )
    used = [0, 2] if single else [0, 1, 2]
    hessian, variance = map(louis.hessian_from_lower, sums)
    information = louis.information(hessian, variance)
    return Pass(per_tree.T, hessian, information, moments.T[np.ix_(used, used)])
