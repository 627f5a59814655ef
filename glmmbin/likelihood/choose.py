"""The one place that picks an integrator for a design."""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.design.nesting import chain, components
from glmmbin.errors import FitError
from glmmbin.likelihood.base import PRECISE, Kind, Likelihood, sensitivity
from glmmbin.likelihood.gaussian import layout
from glmmbin.likelihood.gaussian.cross_products import likelihood as cross_products
from glmmbin.likelihood.gaussian.cross_products.likelihood import CrossProducts
from glmmbin.likelihood.gaussian.likelihood import GaussianLikelihood
from glmmbin.likelihood.glm import GLMLikelihood
from glmmbin.likelihood.quadrature.forest import Nesting
from glmmbin.likelihood.quadrature.integrator import MAX_CELLS
from glmmbin.likelihood.quadrature.likelihood import QuadratureLikelihood
from glmmbin.likelihood.quadrature.node_counts import MAX_GRID, shared_limits
from glmmbin.likelihood.reparameterised import Reparameterised, Transform
from glmmbin.likelihood.sampling.integrator import SampledLikelihood
from glmmbin.likelihood.sweeps.likelihood import SweptLikelihood

FIRST_NODES = 7, 5  # a dimension: in one or two dimensions, and in more
DEEP = 4  # dimensions, in which three nodes each are an eighth of the first grid
CHEAP_CELLS = 5e7  # rows x nodes, at nine nodes a dimension: beyond it sampling is the quicker
# Effects outside the largest grouping, from which sweeps are quicker; and for a normal response.
MAX_FACTORED = 2_000, 3_000
SAMPLERS = {own.kind: own for own in (SampledLikelihood, SweptLikelihood)}


def choose(design: Design, seed: int = 0, kind: Kind | None = None) -> Likelihood:
    """The likelihood of that `kind`; by default, the exact one that is quickest to evaluate."""
    if not design.terms:
        return GLMLikelihood(design)
    if design.has_level_weights:
        kind = Kind.QUADRATURE
    if kind is None and not design.is_gaussian:
        return by_integration(design, seed)
    if kind is None and suits_sweeps(design):
        kind = Kind.SWEPT
    if kind in SAMPLERS:
        return with_structures(SAMPLERS[kind](design.linear, seed), design)
    if kind is Kind.QUADRATURE:
        return _automatic(design)
    return with_structures(GaussianLikelihood(design.linear, kind or Kind.CLOSED_FORM), design)


def from_sums(design: Design, params: Array) -> CrossProducts | None:
    """The closed form of `design.linear` from cross-products, if they have the digits there."""
    found = cross_products.of(design.linear)
    return found if found and not found.is_stiff(design.linear_params(params)) else None


def rough(design: Design) -> Likelihood:
    """A likelihood for finding the way: `choose`, but with three nodes a depth in a deep forest."""
    nesting = None if design.is_gaussian or not design.terms else cheap_nesting(design)
    if nesting is None or nesting.forest.depth < DEEP:
        return choose(design)
    return with_structures(gauss_hermite(design, 3, nesting=nesting), design)


def by_integration(design: Design, seed: int) -> Likelihood:
    """Quadrature where it is cheap, and else sampling. Both have Louis's information."""
    if nesting := cheap_nesting(design):
        return _automatic(design, nesting)
    return choose(design, seed, sampler(design))


def suits_sweeps(design: Design) -> bool:
    """Is it crossed, and so large that sweeps are quicker than a dense factor?"""
    most = MAX_FACTORED[design.is_gaussian]
    sizes = sorted(t.n_levels * t.structure.size for t in design.terms)
    if design.has_fields or sum(sizes[:-1]) <= most:
        return False
    return bool(layout.dense_effects(design, components(design)).max() > most)


def sampler(design: Design) -> Kind:
    """The quicker of the two kinds that sample."""
    return Kind.SWEPT if suits_sweeps(design) else Kind.SAMPLED


def unsuited_to_sweeps(design: Design, reml: bool = False) -> str | None:
    return "the levels of a field cannot be moved one by one" if design.has_fields else None


def gaussian_posterior(design: Design, kind: Kind) -> GaussianLikelihood:
    """The Gaussian approximation to the posterior of u that suits a kind, on `design.linear`."""
    at_mode = kind is Kind.LAPLACE or design.is_gaussian
    iterative = kind is Kind.SWEPT or suits_sweeps(design)
    own = Kind.LAPLACE if at_mode else Kind.EP
    return GaussianLikelihood(design.linear, own, not iterative, iterative)


def with_structures(linear: Likelihood, design: Design) -> Likelihood:
    """The likelihood of `design`, from that of `design.linear`."""
    if design.is_linear:
        return linear
    return Reparameterised(linear, Transform.to_linear(design), design)


def gauss_hermite(
    design: Design, nodes: int | None = None, adaptive: bool = True, nesting: Nesting | None = None
) -> QuadratureLikelihood:
    """Quadrature of `design.linear`, on `nodes` nodes a dimension or else on a first count."""
    nesting = nesting or _nesting(design)
    assert nesting is not None
    depth = nesting.forest.depth
    if nodes and not _fits_in_memory(nesting, nodes):
        raise FitError(
            f"nodes={nodes} in each of {depth} dimensions needs too much memory; use fewer, or "
            "leave nodes out"
        )
    found = QuadratureLikelihood(design.linear, nesting, nodes or FIRST_NODES[depth > 2], adaptive)
    found.nodes_per_row, known = float(found.counts[:, 0].prod()), design.repeats.nodes
    if not nodes and len(known) == depth and _fits_in_memory(nesting, max(known)):
        found.counts[:] = np.maximum(found.counts, np.c_[list(known)])
    found.recentres = adaptive and not nodes and not design.family.may_have_two_modes
    return found


def _automatic(design: Design, nesting: Nesting | None = None) -> Likelihood:
    """Quadrature that looks after its own counts of nodes."""
    found = gauss_hermite(design, nesting=nesting)
    found.first_counts = found.counts if found.recentres else None
    return with_structures(found, design)


def usual_nodes(
    design: Design, params: Array, quantile: float = 0.9, within: int | None = None
) -> tuple[int, ...]:
    """At each depth, that quantile of the clusters' nodes there; none, without quadrature.

    They are those that it needs as a subsample, if it lies `within` a table of so many rows.
    """
    if design.is_gaussian or not design.terms or not (nesting := cheap_nesting(design)):
        return ()
    integrator = gauss_hermite(design, nesting=nesting)
    if within:
        integrator.limits = shared_limits(within, design.n_rows / within)
    point = (likelihood := with_structures(integrator, design)).surrogate(params, PRECISE)
    likelihood.refine(sensitivity(likelihood, params, point))
    return tuple(np.quantile(integrator.counts, quantile, axis=1, method="higher").tolist())


def unsuited_to_quadrature(design: Design, reml: bool = False) -> str | None:
    """The reason why quadrature cannot integrate the design, or None if it can."""
    if design.has_fields:
        return "a spatial or known term ties its levels together, and quadrature needs them apart"
    nesting = _nesting(design)
    if nesting is None:
        return "the groupings are crossed, and quadrature needs them nested"
    if not _fits_in_memory(nesting, 5):
        return f"a cluster has too many rows for a grid in {nesting.forest.depth} dimensions"
    return None


def _nesting(design: Design) -> Nesting | None:
    """The design as a forest, or None if its groupings are crossed."""
    levels = None if design.has_random_beta else chain(design)
    return None if levels is None else Nesting.of(design.stacked, levels)


def cheap_nesting(design: Design) -> Nesting | None:
    """The forest, if quadrature is likely to reach full accuracy sooner than sampling."""
    nesting = _nesting(design)
    if design.has_level_weights:  # which nothing else integrates
        return nesting
    if nesting is None or not _fits_in_memory(nesting, 13):
        return None
    depth = nesting.forest.depth
    return nesting if depth <= 3 or len(nesting.forest.rows) * 9.0**depth < CHEAP_CELLS else None


def _fits_in_memory(nesting: Nesting, nodes: int) -> bool:
    forest = nesting.forest
    grid = float(nodes) ** forest.depth
    largest = forest.to_trees(np.ones(len(forest.rows))).max()
    return bool(grid <= 10 * MAX_GRID and grid * largest <= 2 * MAX_CELLS)
