"""Louis's formula with nodes that follow the posterior as the parameters move.

With u held fixed, both terms of the formula grow with a level's counts while their difference does
not, and rounding swamps it. The formula holds for any missing data, so here those are the standard
nodes z in u = placement(parameters) @ (1, z). A level that its data pin down then keeps its eta
when a parameter moves, and each term stays as small as the result.
"""

import numpy as np

from glmmbin._arrays import Array, Index, scatter
from glmmbin.families import bundles
from glmmbin.families.base import ExtraDerivatives
from glmmbin.likelihood import louis
from glmmbin.likelihood.quadrature import adaptive_nodes
from glmmbin.likelihood.quadrature.block import Batch, TreeBlock

# A posterior sd, where the prior's is 1. Down to it, nodes held fixed lose four digits at most.
PINNED_SD = 0.01
# Squire and Trapp's (1998) complex step, which differentiates without a subtraction.
STEP = 1e-30


def may_be_needed(batch: Batch, leaves: Index | slice = slice(None)) -> bool:
    return bool(batch.placement[:, 1:].diagonal()[leaves].min() < PINNED_SD)


def is_needed(block: TreeBlock) -> bool:
    return may_be_needed(block.batch, block.trees.leaves)


class Following:
    """How a block's nodes move, per unit of each parameter. Any motion leaves the formula exact.

    An affine function of the nodes is held as its coefficients on (1, z). `velocity` is that of u,
    (parameters, depths, 1 + depths, leaves), and `drift` that of eta,
    (parameters, 1 + depths, rows).
    """

    def __init__(self, block: TreeBlock) -> None:
        design, forest = block.design, block.forest
        self.block, self.leaf = block, block.trees.leaf_codes
        self.z = design.z.take(forest.rows, 0).T[design.entries[0]]  # of each theta
        self.depths = block.depths[design.entries[1]]  # likewise
        self.drift = np.zeros((design.n_params, 1 + forest.depth, len(forest.rows)))
        self.drift[design.beta, 0] = design.x.take(forest.rows, 0).T
        self.drift[design.theta] = self.z[:, None] * block.placement[self.depths][:, :, self.leaf]
        self.velocity = self._velocity(self.drift[:, 0])
        for depth, loadings in enumerate(block.rows.loadings):
            self.drift += loadings * self.velocity[:, depth][:, :, self.leaf]
        # An outer effect lies above several leaves, and the first of them answers for it.
        self.owns = np.zeros((forest.depth, forest.n_leaves))
        for depth in range(forest.depth):
            self.owns[depth, forest.first_leaves(depth)] = 1
            for below in (a for a in forest.weights if a > depth):  # which must not count it again
                self.owns[depth] /= forest.to_leaves(below, forest.weights[below])
        each = np.arange(forest.depth)
        self.stretch = self.velocity[:, each, each + 1] / block.placement[each, each + 1]

    def _velocity(self, direct: Array) -> Array:
        """The placement's derivatives, given those of each row's eta with u held at its mode."""
        block, design, rows = self.block, self.block.design, self.block.rows
        mode = block.placement[:, 0]
        eta = (rows.fixed + np.einsum("an,an->n", rows.loadings, mode[:, self.leaf]))[:, None]
        _, slope, curvature = (term[..., 0] for term in design.family.log_density(rows.obs, eta, 2))
        weight = bundles.positive_part(-curvature)
        cross = design.family.extra_derivatives(rows.obs, eta).cross[..., 0]
        forces = -bundles.weigh(weight, direct.T).T
        forces[design.phi] = np.einsum("mn,mnk->kn", cross, design.extra[:, block.forest.rows])
        velocity = np.empty((design.n_params, *block.placement.shape))
        for j, force in enumerate(forces):
            loadings, k = rows.loadings.astype(complex), j - design.theta.start
            if k >= 0:
                loadings[self.depths[k]] += 1j * STEP * self.z[k]
            moved = adaptive_nodes.newton(
                block.forest, loadings, slope + 1j * STEP * force, weight, mode
            )
            velocity[j] = moved[0].imag / STEP
        return velocity

    def scores(self, slope: Array) -> Array:
        """The complete-data score of each leaf at each node, less the family's own part."""
        block, n_leaves = self.block, self.block.forest.n_leaves
        scores = np.zeros((len(self.drift), n_leaves, slope.shape[1]))
        targets = self.leaf[:, None] + n_leaves * np.arange(len(scores))
        for k, node in enumerate(block.grid):
            sums = scatter(self.drift[:, k].T, targets, len(scores) * n_leaves) @ slope
            scores += sums.reshape(scores.shape) * node
        for depth, owns in enumerate(self.owns):
            u = block.placement[depth].T @ block.grid
            velocity = self.velocity[:, depth].transpose(0, 2, 1) @ block.grid
            scores += owns[:, None] * (self.stretch[:, depth, :, None] - u * velocity)
        return scores

    def hessian(
        self, weights: Array, slope: Array, curvature: Array, extra: ExtraDerivatives
    ) -> Array:
        """The complete-data Hessian, summed over nodes with (leaves, nodes) weights."""
        block, design, on_rows = self.block, self.block.design, weights[self.leaf]

        def quadratic(
            left: Array, node_weights: Array, other: Index | slice = slice(None)
        ) -> Array:
            moments = np.einsum(
                "ak,bk,nk->abn", block.grid, block.grid, node_weights, optimize=True
            )
            return np.tensordot(
                np.einsum("jan,abn->jbn", left, moments), left[..., other], axes=((1, 2), (1, 2))
            )

        hessian, width = np.zeros((len(self.drift), len(self.drift))), design.family.width
        for j, other in enumerate(bundles.partners(len(slope), width)):
            hessian += quadratic(
                self.drift, on_rows * curvature.reshape(width, *slope.shape)[j], other
            )
        for depth, owns in enumerate(self.owns):
            stretch = self.stretch[:, depth]
            hessian -= quadratic(self.velocity[:, depth], weights * owns[:, None])
            hessian -= (stretch * owns * weights.sum(axis=1)) @ stretch.T
        mixed, gradient = np.zeros(hessian.shape), block.grid @ (on_rows * slope).T
        for row, z, depth in zip(mixed[design.theta], self.z, self.depths, strict=True):
            row += np.tensordot(
                self.velocity[:, depth], block.forest.up(len(self.owns) - 1, z * gradient)
            )
        matrices = design.extra[:, block.forest.rows]
        for matrix, cross in zip(matrices, extra.cross, strict=True):
            along = np.einsum("jan,an->jn", self.drift, block.grid @ (on_rows * cross).T)
            mixed[design.phi] += (along @ matrix).T
        second = np.einsum("abnk,nk->abn", extra.second, on_rows)
        hessian[design.phi, design.phi] += louis.phi_hessian(matrices, second)
        return hessian + mixed + mixed.T
