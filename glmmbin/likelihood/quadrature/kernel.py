"""One pass of a product rule over a forest: likelihood, score and Louis's information."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.families import bundles
from glmmbin.families.base import ExtraDerivatives
from glmmbin.likelihood import hermite, louis
from glmmbin.likelihood.quadrature import following
from glmmbin.likelihood.quadrature.block import TreeBlock

FEW_PRODUCTS = 5_000  # which take less time than making a sparse matrix does


def posterior(block: TreeBlock, log_density: Array) -> tuple[Array, list[Array], list[Array]]:
    """Each tree's log-likelihood; and for each depth, the conditional and the joint weights.

    Weights at depth a are (units, nodes of the depths above, nodes of a). The joint ones count
    a tree's copies, and the units' sampling weights.
    """
    forest = block.forest
    if len(log_density) == forest.n_leaves or log_density.size < FEW_PRODUCTS:
        return weights(block, forest.up(forest.depth - 1, log_density, axis=0), forest.depth)
    return weights(block, block.trees.by_leaf @ log_density, forest.depth)


@lru_cache(maxsize=256)
def _log_rule(counts: tuple[int, ...]) -> Array:
    """At each node, the log of the innermost rule's weight over the normal density."""
    nodes, log_rule = hermite.rule(counts[-1])
    return np.tile(log_rule + nodes**2 / 2, int(np.prod(counts[:-1])))


def weights(block: TreeBlock, logs: Array, depths: int) -> tuple[Array, list[Array], list[Array]]:
    """`posterior` for the first `depths`, from the (units, nodes) log integrals of those below."""
    counts = block.trees.counts
    conditional: list[Array] = []
    for a in reversed(range(depths)):
        forest = block.forest
        logs = forest.gather(a, logs, axis=0) if a < forest.depth - 1 else logs
        affine = forest.at_units(a, block.placement[a, : a + 2])
        own = (np.sqrt(0.5) * affine.T) @ hermite.grid(counts[: a + 1])
        own *= own
        np.subtract(logs, own, out=own)
        own += _log_rule(counts[: a + 1])
        shares, logs = hermite.normalise(own.reshape(len(own), -1, counts[a]))
        conditional.insert(0, shares)
        logs += np.log(affine[-1])[:, None]
    joint: list[Array] = []
    for a in range(depths):
        joint.append(conditional[a] * reaching(block, joint, a)[:, :, None])
    return logs[:, 0], conditional, joint


def reaching(block: TreeBlock, joint: list[Array], depth: int) -> Array:
    """The (units, nodes above) joint weights with which a depth's units are reached."""
    if not depth:
        return block.trees.copies[:, None]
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
    hessian: Array = np.empty(0)  # E[complete-data Hessian] with u held fixed, as EM needs it
    information: Array = np.empty(0)
    moments: Array = np.empty(0)  # of (1, u) under each leaf: (1 + depths, 1 + depths, leaves)


def integrate(block: TreeBlock, full: bool) -> Pass:
    """One pass over a block. Unless `full`, only its `per_tree` is filled."""
    family, forest, obs, eta = block.design.family, block.forest, block.rows.obs, block.eta()
    moving = following.Following(block) if following.is_needed(block) else None
    source = family if moving else block.batch.density  # exact, for the largest counts
    density, extra = source.derivatives(obs, eta, 2 if full else 1)
    density = [np.ascontiguousarray(term) for term in density]
    if moving:  # a large count's density would round the weights, which multiply large slopes
        llf, conditional, joint = posterior(block, family.rise(obs, eta[:, :1], eta))
        llf += forest.totals(density[0][:, 0])
    else:
        llf, conditional, joint = posterior(block, density[0])

    on_leaves = joint[-1].reshape(forest.n_leaves, -1)
    on_rows = forest.down(forest.depth - 1, on_leaves, axis=0)
    if not full and not moving:
        return Pass(np.vstack([llf, _expected_score(block, on_rows, density[1], extra.first)]))

    scores = moving.scores(density[1]) if moving else _leaf_scores(block, density[1])
    for matrix, values in zip(block.trees.by_parameter[1:], extra.first, strict=True):
        scores[block.design.phi] += (matrix @ values).reshape(-1, *on_leaves.shape)
    score, variance = score_above(block, scores, conditional, joint, full)
    per_tree = np.vstack([llf, score])
    if not full:
        return Pass(per_tree)

    hessian = _expected_hessian(block, on_rows, density[2], extra)
    moments = _moments(block, block.placement, on_leaves)
    complete = moving.hessian(on_leaves, density[1], density[2], extra) if moving else hessian
    return Pass(per_tree, hessian, louis.information(complete, variance), moments / moments[0, 0])


def _means(block: TreeBlock, weighted: Array) -> Array:
    """The (1 + depths, rows) sums over nodes of (1, u), for (rows, nodes) weights."""
    sums = block.grid @ weighted.T
    sums[1:] = np.einsum("abn,bn->an", block.row_placement, sums)
    return sums


def _expected_score(block: TreeBlock, weights: Array, slope: Array, first: Array) -> Array:
    """Each tree's score. With no variance to take, the nodes can be summed before the rows."""
    regressors = block.batch.regressors
    along = np.concatenate(
        [_means(block, weights * slope), np.einsum("nk,mnk->mn", weights, first)]
    )
    sums = block.forest.to_trees(block.trees.values * along[regressors.axes])
    return regressors.to_params.T @ sums / block.trees.copies


def _leaf_scores(block: TreeBlock, slope: Array) -> Array:
    """The complete-data score in beta and theta, at fixed u: (parameters, leaves, nodes)."""
    design = block.design
    scores = (block.trees.by_parameter[0] @ slope).reshape(design.n_params, -1, slope.shape[1])
    # A standard deviation is the coefficient of the regressor z u.
    u = block.placement.transpose(0, 2, 1) @ block.grid
    for score, depth in zip(scores[design.theta], block.depths[design.entries[1]], strict=True):
        score *= u[depth]
    return scores


@lru_cache(maxsize=32)
def _products(counts: tuple[int, ...]) -> Array:
    grid = hermite.grid(counts)
    return (grid[:, None] * grid).reshape(-1, grid.shape[1])


def _moments(block: TreeBlock, placement: Array, weights: Array) -> Array:
    """The weighted sums over nodes of (1, u)(1, u)', for (units, nodes) weights."""
    size = 1 + len(placement)
    sums = (_products(block.trees.counts) @ weights.T).reshape(size, size, -1)
    sums[1:] = np.einsum("abn,bcn->acn", placement, sums)
    sums[:, 1:] = np.einsum("abn,cbn->can", placement, sums)
    return sums


def _expected_hessian(
    block: TreeBlock, weights: Array, curvature: Array, extra: ExtraDerivatives
) -> Array:
    regressors, width = block.batch.regressors, block.design.family.width
    n_eta, values, axes = regressors.n_eta, block.trees.values, regressors.axes
    of_eta, first_extra = values[:n_eta], 1 + block.forest.depth
    ends = np.searchsorted(axes, np.arange(1 + first_extra + len(extra.first))).tolist()
    lower = np.zeros((len(axes), len(axes)))
    partners = bundles.partners(len(weights), width)
    for own, other in zip(curvature.reshape(width, *weights.shape), partners, strict=True):
        moments = _moments(block, block.row_placement, weights * own)
        for along, start, stop in zip(moments, ends, ends[1:], strict=False):
            both = of_eta[:stop, other] * along[axes[:stop]]
            lower[start:stop, :stop] += values[start:stop] @ both.T
    for m, (start, stop) in enumerate(
        zip(ends[first_extra:], ends[first_extra + 1 :], strict=False)
    ):
        second = np.einsum("bnk,nk->bn", extra.second[m, : m + 1], weights)
        along = np.concatenate([_means(block, weights * extra.cross[m]), second])
        lower[start:stop, :stop] = values[start:stop] @ (values[:stop] * along[axes[:stop]]).T
    return regressors.to_params.T @ louis.hessian_from_lower(lower) @ regressors.to_params
