"""Where the nodes go: around the posterior mode, scaled by the curvature (Liu and Pierce 1994).

A placement is a (depths, 1 + depths, leaves) array. Under each leaf it maps (1, z), with z the
nodes of a standard rule, to the effects u on the path from the root. Inner nodes follow the outer
ones as the Gaussian approximation's conditional mean does.
"""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin.families import Family, bundles
from glmmbin.families.base import IMPOSSIBLE
from glmmbin.likelihood import modes
from glmmbin.likelihood.density.direct import Density
from glmmbin.likelihood.quadrature.forest import Forest

FEW_ROWS = 5_000  # with more, the trees that are slow to settle go on by themselves
SPAN_REACH = 7.0  # half a span, in its nodes' sds: the rule of 23 nodes reaches past that


class RowTerms(NamedTuple):
    """What the parameters imply for each row."""

    obs: Array  # (n, columns)
    kinds: Array  # (2, n), from `Density.classified`
    fixed: Array  # (n,)
    loadings: Array  # (depths, n)

    def take(self, rows: Index) -> "RowTerms":
        return RowTerms(self.obs.take(rows, 0), *(own.take(rows, -1) for own in self[1:]))


def eta(rows: RowTerms, placement: Array, grid: Array) -> Array:
    """The (rows, nodes) linear predictor, from the placement under each row."""
    coefficients = np.einsum("an,abn->bn", rows.loadings, placement)
    coefficients[0] += rows.fixed
    if grid.shape[1] < 40:  # then inner loops are longer along the rows
        return (grid.T @ coefficients).T
    return coefficients.T @ grid


def standard(forest: Forest) -> Array:
    """The placement u = z of ordinary, non-adaptive quadrature."""
    return np.repeat(np.eye(forest.depth + 1)[1:, :, None], forest.n_leaves, axis=2)


def adapt(
    density: Density, forest: Forest, rows: RowTerms, start: Array, tolerance: float
) -> Array:
    """The placement at the mode, by Newton's method from the (depths, leaves) effects `start`."""
    last = forest.depth - 1

    def at(u: Array) -> tuple[Array, Array, Array]:
        eta = rows.fixed + np.einsum("an,an->n", rows.loadings, forest.down(last, u))
        value, slope, curvature = (
            t[..., 0] for t in density.log_density(rows.obs, eta[:, None], 2, rows.kinds)
        )
        prior = sum(forest.totals(forest.at_units(a, own) ** 2, a) for a, own in enumerate(u))
        return forest.totals(value) - prior / 2, slope, bundles.positive_part(-curvature)

    u = start
    objective, slope, weight = at(u)
    if (outside := objective <= IMPOSSIBLE).any():  # the last mode is no longer in a link's range
        u = np.where(forest.to_leaves(0, outside), 0, u)
        objective, slope, weight = at(u)
    for _ in range(density.family.newton_steps):
        placement, steps = newton(forest, rows.loadings, slope, weight, u)
        if not steps.max() > tolerance:
            break
        if (
            len(forest.rows) > FEW_ROWS
            and (far := forest.any_below(steps > tolerance)).mean() < 0.4
        ):
            local = Forest(forest.children, np.arange(len(forest.rows)), forest.weights)
            part, leaves = local.take(np.flatnonzero(far))
            placement[:, 0] += u
            start = u[:, leaves]
            placement[:, :, leaves] = adapt(density, part, rows.take(part.rows), start, tolerance)
            return placement
        length = np.ones(forest.n_trees)
        for _ in range(60):
            trial = u + forest.to_leaves(0, length) * placement[:, 0]
            reached, slope, weight = at(trial)
            worse = ~(reached >= objective - 1e-10 * (1 + np.abs(objective)))
            if not worse.any():
                break
            length[worse] /= 4
        u, objective = trial, reached
    placement[:, 0] += u
    return placement


def newton(
    forest: Forest, loadings: np.ndarray, slope: np.ndarray, weight: Array, u: Array
) -> tuple[np.ndarray, Array]:
    """The placement about the Newton step, and the longest step above each leaf, in posterior sds.

    It is analytic in the loadings and the slopes, which may be complex.
    """
    last = forest.depth - 1
    gradient = forest.up(last, loadings * slope)
    hessian = forest.up(last, bundles.weigh(weight, loadings.T).T[:, None] * loadings)
    conditionals = []
    for a in reversed(range(forest.depth)):
        # Rounding can leave less than the prior's 1, when inner levels are pinned down.
        pivot = np.where(hessian[a, a].real > 0, hessian[a, a], 0) + 1
        pull = gradient[a] - forest.at_units(a, u[a])
        gain = -hessian[a, :a] / pivot
        conditionals.append(np.concatenate([(pull / pivot, 1 / np.sqrt(pivot)), gain]))
        if a:
            gradient = forest.gather(a - 1, gradient[:a] + gain * pull)
            hessian = forest.gather(a - 1, hessian[:a, :a] + gain[:, None] * hessian[a, :a])
    placement = np.zeros((forest.depth, forest.depth + 1, forest.n_leaves), slope.dtype)
    steps = np.zeros(forest.n_leaves)
    for a, conditional in enumerate(reversed(conditionals)):
        step, sd, *gains = forest.to_leaves(a, conditional)
        steps = np.maximum(steps, np.abs(step / sd))
        placement[a, 0], placement[a, a + 1] = step, sd
        for b, leaf_gain in enumerate(gains):
            placement[a] += leaf_gain * placement[b]
    return placement, steps


def standardised(placement: Array, u: Array) -> Array:
    """The (depths, leaves) z that the placement maps to `u`."""
    z = np.empty(u.shape)
    for a, row in enumerate(placement):
        z[a] = (u[a] - row[0] - (row[1 : a + 1] * z[:a]).sum(axis=0)) / row[a + 1]
    return z


def shifted(placement: Array, shifts: Array) -> Array:
    """The placement with (depths, leaves) `shifts` added to z. Inner nodes follow outer ones."""
    found = placement.copy()
    found[:, 0] += np.einsum("abn,bn->an", placement[:, 1:], shifts)
    return found


def spans(family: Family, forest: Forest, rows: RowTerms, placement: Array) -> Array:
    """The (2, depths, leaves) centres and sds of nodes that reach every mode of their unit.

    They are NaN where those of `placement` do already.
    """
    found, leaves = np.full((2, *placement[:, 0].shape), np.nan), np.arange(forest.n_leaves)
    eta = rows.fixed + np.einsum(
        "an,an->n", rows.loadings, forest.down(forest.depth - 1, placement[:, 0])
    )
    sizes = np.array([len(children) for children in forest.children])
    for size in np.unique(sizes):  # a grouping's effects take a depth each
        depths = np.flatnonzero(sizes == size)
        units = np.searchsorted(first := forest.first_leaves(depths[0]), leaves, "right") - 1
        own = placement[depths][:, :, first]
        arguments = forest.down(forest.depth - 1, units), rows.loadings[depths].T, own[:, 0].T
        levels = modes.Levels(
            family, rows.obs, eta, *arguments, np.linalg.norm(own[:, 1:], axis=1).T
        )
        hidden, low, high = levels.span()
        both = np.array([(low + high) / 2, (high - low + 1) / (2 * SPAN_REACH)])
        found[:, depths] = np.where(hidden[:, None], both, np.nan)[:, units].swapaxes(1, 2)
    return found


def widened(placement: Array, spans: Array) -> Array:
    """The placement, with each unit that has a span on that, and the units within it following."""
    found = placement.copy()
    for a, (centre, sd) in enumerate(spans.swapaxes(0, 1)):
        if not (wide := np.isfinite(sd)).any():
            continue
        own, change = found[:, :, wide], np.zeros((len(found) + 1, wide.sum()))
        change[0], change[a + 1] = centre[wide], sd[wide]
        gains = own[a:, a + 1] / own[a, a + 1]  # of each effect on this one
        own[a:] += gains[:, None] * (change - own[a])
        found[:, :, wide] = own
    return found
