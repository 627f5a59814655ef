"""One pass of a product rule over a forest: likelihood, score and Louis's information."""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, scatter, summing
from glmmbin.families import bundles
from glmmbin.families.base import ExtraDerivatives
from glmmbin.likelihood import hermite, louis
from glmmbin.likelihood.density.direct import Density
from glmmbin.likelihood.quadrature import following
from glmmbin.likelihood.quadrature.block import TreeBlock

FEW_PRODUCTS = 10_000  # which take less time than making a sparse matrix does


def posterior(block: TreeBlock, log_density: Array) -> tuple[Array, list[Array], list[Array]]:
    """Each tree's log-likelihood; and for each depth, the conditional and the joint weights.

    Weights at depth a are (units, nodes of the depths above, nodes of a). The joint ones count
    a tree's copies, and the units' sampling weights.
    """
    forest = block.forest
    if len(log_density) == forest.n_leaves or log_density.size < FEW_PRODUCTS:
        return _weights(block, forest.up(forest.depth - 1, log_density, axis=0), forest.depth)
    return _weights(block, summing(block.leaf_codes(), forest.n_leaves) @ log_density, forest.depth)


def weights_above(
    block: TreeBlock, log_integrals: Array, depth: int
) -> tuple[Array, list[Array], list[Array]]:
    """`posterior` above a depth, from its units' (units, nodes above) log integrals."""
    gathered = block.forest.gather(depth - 1, log_integrals, axis=0) if depth else log_integrals
    return _weights(block, gathered, depth)


def _weights(
    block: TreeBlock, log_weights: Array, depths: int
) -> tuple[Array, list[Array], list[Array]]:
    forest, counts = block.forest, block.counts
    conditional: list[Array] = []
    for a in reversed(range(depths)):
        affine = block.placement[a, : a + 2][:, forest.first_leaves(a)]
        u = affine.T @ hermite.grid(counts[: a + 1])
        nodes, log_rule = hermite.rule(counts[a])
        log_weights = (log_weights - 0.5 * u * u).reshape(len(u), -1, counts[a])
        weights, total = hermite.normalise(log_weights + (log_rule + 0.5 * nodes * nodes))
        conditional.insert(0, weights)
        total += np.log(affine[-1])[:, None]
        log_weights = forest.gather(a - 1, total, axis=0) if a else total
    joint: list[Array] = []
    for a in range(depths):
        joint.append(conditional[a] * reaching(block, joint, a)[:, :, None])
    return log_weights[:, 0], conditional, joint


def reaching(block: TreeBlock, joint: list[Array], depth: int) -> Array:
    """The (units, nodes above) joint weights with which a depth's units are reached."""
    if not depth:
        return block.copies[:, None]
    above = block.forest.down(depth - 1, joint[depth - 1], axis=0)
    return block.forest.counted(depth, above, axis=0).reshape(len(above), -1)


def score_above(
    block: TreeBlock, scores: Array, conditional: list[Array], joint: list[Array], full: bool
) -> tuple[Array, Array]:
    """Each tree's score, and if `full` the variance that arises at the depths of `conditional`.

    `scores` are the (parameters, units, nodes) conditional means of the depth below those.
    """
    size = len(scores)
    variance = np.zeros((size, size))
    for a in reversed(range(len(conditional))):
        units, above, nodes = conditional[a].shape
        scores = block.forest.gather(a, scores, axis=1) if a < block.forest.depth - 1 else scores
        scores = scores.reshape(size, units * above, nodes)
        mean = louis.expected_score(scores, conditional[a].reshape(-1, nodes))
        if full:
            variance += louis.score_variance(scores, mean, joint[a].reshape(-1, nodes))
        scores = mean.reshape(size, units, above)
    return scores[:, :, 0], variance


class Pass(NamedTuple):
    per_tree: Array  # (1 + parameters, trees): llf and score
    hessian: Array  # E[complete-data Hessian] with u held fixed, as EM needs it
    information: Array
    moments: Array  # of (1, u) under each leaf: (1 + depths, 1 + depths, leaves)


def integrate(block: TreeBlock, full: bool) -> Pass:
    """One pass over a block. Unless `full`, only its `per_tree` is filled."""
    design, forest = block.design, block.forest
    eta = block.eta()
    moving = following.Following(block) if following.is_needed(block) else None
    source = Density(design.family) if moving else block.density  # exact, for the largest counts
    density = source.log_density(block.rows.obs, eta, 2 if full else 1)
    density = [np.ascontiguousarray(term) for term in density]
    extra = source.extra_derivatives(block.rows.obs, eta, 2 if full else 1)
    if moving:  # a large count's density would round the weights, which multiply large slopes
        llf, conditional, joint = posterior(
            block, design.family.rise(block.rows.obs, eta[:, :1], eta)
        )
        llf += forest.totals(density[0][:, 0])
    else:
        llf, conditional, joint = posterior(block, density[0])

    weights = joint[-1].reshape(forest.n_leaves, -1)
    row_weights = forest.down(forest.depth - 1, weights, axis=0)
    if not full and not moving:
        score = _expected_score(block, row_weights, density[1], extra.first)
        return Pass(np.vstack([llf, score]), *[np.empty(0)] * 3)

    scores = moving.scores(density[1]) if moving else _leaf_scores(block, density[1])
    for matrix, values in zip(design.extra, extra.first, strict=True):
        scores[design.phi] += _leaf_sums(block, matrix, values)
    score, variance = score_above(block, scores, conditional, joint, full)
    per_tree = np.vstack([llf, score])
    if not full:
        return Pass(per_tree, *[np.empty(0)] * 3)

    hessian = _expected_hessian(block, row_weights, density[2], extra)
    moments = _moments(block.placement, block.grid, weights)
    complete = moving.hessian(weights, density[1], density[2], extra) if moving else hessian
    return Pass(per_tree, hessian, louis.information(complete, variance), moments / moments[0, 0])


def _expected_score(block: TreeBlock, weights: Array, slope: Array, first: Array) -> Array:
    """Each tree's score. With no variance to take, the nodes can be summed before the rows."""
    design, forest, rows = block.design, block.forest, block.forest.rows
    sums = block.grid @ (weights * slope).T
    with_u = np.einsum("abn,bn->an", forest.down(forest.depth - 1, block.placement), sums)
    scores = np.zeros((design.n_params, len(rows)))
    scores[design.beta] = design.x.take(rows, 0).T * sums[0]
    z_columns, u_columns = design.entries
    scores[design.theta] = design.z.take(rows, 0).T[z_columns] * with_u[block.depths[u_columns]]
    for matrix, values in zip(design.extra, first, strict=True):
        scores[design.phi] += matrix.take(rows, 0).T * np.einsum("nk,nk->n", weights, values)
    return forest.to_trees(scores) / block.copies


def _leaf_sums(block: TreeBlock, features: Array, values: Array) -> Array:
    """The (features, leaves, nodes) sums, by leaf, of the features times the rows' values."""
    width, n_leaves = features.shape[1], block.forest.n_leaves
    if len(values) == n_leaves:
        return features.take(block.forest.rows, 0).T[:, :, None] * values
    if width * values.size < FEW_PRODUCTS:
        products = features.take(block.forest.rows, 0).T[:, :, None] * values
        return block.forest.up(block.forest.depth - 1, products, axis=1)
    targets = block.leaf_codes()[:, None] + n_leaves * np.arange(width)
    sums = scatter(features.take(block.forest.rows, 0), targets, width * n_leaves)
    return (sums @ values).reshape(width, n_leaves, values.shape[1])


def _leaf_scores(block: TreeBlock, slope: Array) -> Array:
    """The complete-data score in beta and theta, at fixed u: (parameters, leaves, nodes)."""
    design = block.design
    scores = np.zeros((design.n_params, block.forest.n_leaves, slope.shape[1]))
    if design.beta.stop:
        scores[design.beta] = _leaf_sums(block, design.x, slope)
    # A standard deviation is the coefficient of the regressor z u.
    totals = _leaf_sums(block, design.z, slope)
    u = block.placement.transpose(0, 2, 1) @ block.grid
    for score, row, col in zip(scores[design.theta], *design.entries, strict=True):
        np.multiply(totals[row], u[block.depths[col]], out=score)
    return scores


def _moments(placement: Array, grid: Array, weights: Array) -> Array:
    """The weighted sums over nodes of (1, u)(1, u)', for (units, nodes) weights."""
    size = len(grid)
    sums = ((grid[:, None] * grid).reshape(size * size, -1) @ weights.T).reshape(size, size, -1)
    sums[1:] = np.einsum("abn,bcn->acn", placement, sums)
    sums[:, 1:] = np.einsum("abn,cbn->can", placement, sums)
    return sums


def _expected_hessian(
    block: TreeBlock, weights: Array, curvature: Array, extra: ExtraDerivatives
) -> Array:
    design, rows = block.design, block.forest.rows
    beta, phi, theta = design.beta, design.phi, design.theta
    placement = block.forest.down(block.forest.depth - 1, block.placement)
    x, z = design.x.take(rows, 0), design.z.take(rows, 0).T[design.entries[0]]
    depth = 1 + block.depths[design.entries[1]]

    hessian = np.zeros((design.n_params, design.n_params))
    width = design.family.width
    pairs = zip(
        curvature.reshape(width, *weights.shape), bundles.partners(len(rows), width), strict=True
    )
    for own, other in pairs:
        moments = _moments(placement, block.grid, weights * own)
        hessian[beta, beta] += (x.T * moments[0, 0]) @ x[other]
        hessian[theta, beta] += (z * moments[0, depth]) @ x[other]
        for a in np.unique(depth):
            columns = np.flatnonzero(depth == a)
            hessian[theta, theta.start + columns] += (z * moments[a, depth]) @ z[columns][
                :, other
            ].T
    if len(design.extra):
        matrices = design.extra[:, rows]
        second = np.einsum("abnk,nk->abn", extra.second, weights)
        hessian[phi, phi] = louis.phi_hessian(matrices, second)
        for matrix, cross in zip(matrices, extra.cross, strict=True):
            moments = _moments(placement, block.grid, weights * cross)
            hessian[phi, beta] += (matrix.T * moments[0, 0]) @ x
            hessian[theta, phi] += (z * moments[0, depth]) @ matrix
    return louis.hessian_from_lower(hessian)
