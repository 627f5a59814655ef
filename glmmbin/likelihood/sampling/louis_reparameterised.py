"""Louis's formula over draws, with the draws carried along as the parameters move.

With u held fixed, the complete-data information can be a hundred times the observed one, and
its Monte Carlo error with it. So the missing data are taken to be w in u = w + sum_j e_j v_j(w),
where e is the change in the parameters and v_j moves the Gaussian approximation onto the next one:

    v_j(u) = d mean / d e_j + A_j (u - mean),    A_j = -inv(P) B' W (dB / d e_j).

Louis's formula is exact for any such v. With this one the complete-data score is constant if the
posterior is Gaussian, so only the departure from that is left to sample; and an eta that the data
pin down stays where it is, so no term grows with the counts. The Hessian's rows for theta would
still vary, as a quadratic in u; Stein's identity gives a term of mean zero that cancels it.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from glmmbin._arrays import Array, Sparse, scatter, slices
from glmmbin._parallel import map_blocks
from glmmbin.families import bundles
from glmmbin.likelihood import louis
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation, SiteDerivatives
from glmmbin.likelihood.gaussian.layout import Layout
from glmmbin.likelihood.sampling.control_variates import Controls, best_share
from glmmbin.likelihood.sampling.louis_coefficients import CoefficientDerivatives
from glmmbin.optimise.monte_carlo_error import REPLICATES

BATCH_CELLS = 200_000  # rows x draws that stay in the cache
LARGEST_BATCH = 2_000_000  # the same, where a few draws at once are quicker but memory is short
FEW_LEVELS = 128  # up to which a product with each level's flow is quicker than a solve


class Sample(NamedTuple):
    """Draws of u, replicate after replicate."""

    deviation: Array  # (size, draws): u less the Gaussian's mean
    weights: Array  # (components, draws), each row summing to one
    replicates: int = REPLICATES


class Derivatives(NamedTuple):
    score: Array
    information: Array
    deviations: Array  # (replicates, parameters): each replicate's score less `score`
    information_deviations: Array  # (replicates, parameters, parameters), likewise


class _DrawBatch(NamedTuple):
    mass: Array  # (components,)
    score: Array  # (parameters, components), given the batch
    control: Array  # likewise
    hessian: Array
    variance: Array


class Motion(NamedTuple):
    """What a change in each element of theta does. Every array is (len(theta), ..., draws)."""

    eta: Array  # d eta, along the flow
    u: Array  # v
    turn: Array  # (dB / d theta)' slope

    def add(self, other: "Motion") -> None:
        """In place, since these arrays are the largest that a batch has."""
        for own, more in zip(self, other, strict=True):
            own += more


def draw_blocks(gaussian: GaussianApproximation, draws: int) -> Iterator[slice]:
    """Runs of draws for `gaussian.ratio`, which from tables takes eight as soon as one."""
    return slices(draws, 8 * max(BATCH_CELLS // (8 * gaussian.design.n_rows), 1))


def batches(draws: int, each: int, n_rows: int) -> list[slice]:
    """Runs of draws that fit the cache, none of which straddles two sets of `each`."""
    width = min(max(BATCH_CELLS // n_rows, min(LARGEST_BATCH // n_rows, 8)), each)
    # NumPy's loops run along the draws, so a very few are slower together than one by one.
    parts = list(slices(each, 1 if width < 4 and n_rows > BATCH_CELLS // 8 else width))
    return [slice(k + part.start, k + part.stop) for k in range(0, draws, each) for part in parts]


def replicate_deviations(scores: Array, mean: Array, mass: Array, replicates: int) -> Array:
    """Each replicate's score less the mean, from (parameters, components, batches) scores."""
    shares = np.einsum("pcb,cb->bp", scores - mean[:, :, None], mass)
    return replicates * np.array([part.sum(axis=0) for part in np.split(shares, replicates)])


def replicate_information(shares: Array, layout: Layout, weights: Array) -> Array:
    """How each replicate's information differs from the whole, given its share of the sum.

    A replicate with more of the weight has more of the sum for that alone, which is no error.
    """
    sizes = np.bincount(layout.row_component) / len(layout.rows)
    mass = (sizes @ weights).reshape(len(shares), -1).sum(axis=1)
    return len(shares) * (shares - mass[:, None, None] * shares.sum(axis=0))


def _inner(left: Array, right: Array) -> Array:
    shape = len(left), left.shape[1] * left.shape[2]
    return left.reshape(shape) @ right.reshape(shape).T


def _compact(matrix: Array) -> Array | Sparse:
    """The matrix in the form that multiplies sooner. Levels that share no rows leave zeros."""
    return csr_array(matrix) if 10 * np.count_nonzero(matrix) < matrix.size else matrix


class ReparameterisedLouis:
    def __init__(self, gaussian: GaussianApproximation, derivatives: SiteDerivatives) -> None:
        self.gaussian, self._derivatives, design = gaussian, derivatives, gaussian.design
        self._coefficients = CoefficientDerivatives(
            gaussian, derivatives
        )  # for beta and phi, v is constant
        in_theta = gaussian.mean_derivatives(derivatives)[0][:, design.theta]
        eta = gaussian.directions() + gaussian.z_lambda @ in_theta
        self._at_mean = Motion(
            eta.T[..., None], in_theta.T[..., None], self._turn(gaussian.slope[:, None])
        )
        # That of each A_j is a constant, so it matters not how the components share it.
        self._trace = -gaussian.traces() / gaussian.layout.n_components
        self._gaussian_hessian, self._widening = self._differences()
        # Each column's part of Z, and of -B' W Z.
        self._columns, self._pulls = {}, {}
        for row in np.unique(design.entries[0]):
            term, own = design.column_terms[row], design.z[:, row, None]
            self._columns[row] = scatter(own, term.codes, term.n_levels).T
            weighted = scatter(gaussian.weigh(own), term.codes, term.n_levels).T
            self._pulls[row] = -(gaussian.z_lambda_t @ weighted).tocsr()
        self._by_level = {
            row: [_compact(flow) for flow in self._flow(row, np.eye(own.shape[1]))]
            for row, own in self._columns.items()
            if own.shape[1] <= FEW_LEVELS and math.prod(own.shape) <= BATCH_CELLS
        }

    @cached_property
    def _controls(self) -> Controls:
        return Controls(self.gaussian)

    def louis(self, sample: Sample) -> Derivatives:
        replicates, theta = sample.replicates, self.gaussian.design.theta
        each = sample.weights.shape[1] // replicates
        cells = self.gaussian.design.n_rows * max(len(self._trace) // 3, 1)  # of one draw
        blocks = batches(sample.weights.shape[1], each, cells)
        controls = self._controls if replicates > 1 else None
        found = map_blocks(
            lambda b: self._batch(sample.deviation[:, b], sample.weights[:, b], controls),
            blocks,
            threaded=cells * each > 20_000,
        )
        mass = np.stack([batch.mass for batch in found], axis=-1)
        scores = np.stack([batch.score for batch in found], axis=-1)
        mean = louis.expected_score(scores, mass)
        shares = np.array(
            [
                louis.information(
                    batch.hessian,
                    batch.variance + louis.score_variance(scores[..., [k]], mean, mass[:, [k]]),
                )
                for k, batch in enumerate(found)
            ]
        )
        shares = shares.reshape(replicates, len(found) // replicates, *shares.shape[1:]).sum(1)
        information = shares.sum(axis=0)
        at_mean = self._at_mean
        forces = bundles.times(-self.gaussian.weight[..., None], at_mean.eta)
        constant = self._gaussian_hessian - self._product(at_mean, forces, at_mean)
        information[theta, theta] -= (constant + constant.T) / 2
        deviations = replicate_deviations(scores, mean, mass, replicates)
        if controls:
            terms = np.stack([batch.control for batch in found], axis=-1)
            shift = louis.expected_score(terms, mass)
            noise = replicate_deviations(terms, shift, mass, replicates)
            if share := best_share(deviations, noise, information):
                mean, deviations = mean + share * shift, deviations + share * noise
        spread = replicate_information(shares, self.gaussian.layout, sample.weights)
        return Derivatives(mean.sum(axis=1), information, deviations, spread)

    def _differences(self) -> tuple[Array, Array]:
        """The Hessian in theta and d var(eta) / d theta / 2, if the sites were the truth."""
        gaussian, theta = self.gaussian, self.gaussian.design.theta
        score, variance = gaussian.score(self._derivatives), gaussian.variance
        lengths = 1e-4 * gaussian.theta_scales()
        steps = lengths[:, None] * np.eye(len(gaussian.params))[theta]
        hessian = np.empty((len(steps), len(steps)))
        widening = np.empty((len(steps), len(variance)))
        for j, (h, step) in enumerate(zip(lengths, steps, strict=True)):
            moved = GaussianApproximation(gaussian.layout, gaussian.params + step, gaussian.sites)
            hessian[j] = (moved.score(self._derivatives) - score)[theta] / h
            widening[j] = (moved.variance - variance) / (2 * h)
        return hessian, widening

    def _turn(self, slope: Array) -> Array:
        layout = self.gaussian.layout
        totals, (rows, cols) = layout.z_transpose @ slope, layout.design.entries
        turn = np.zeros((len(rows), *totals.shape))
        for j, (row, col) in enumerate(zip(rows, cols, strict=True)):
            turn[j, layout.spans[col]] = totals[layout.spans[row]]
        return turn

    def _linear_motion(self, deviation: Array, image: Array) -> Motion:
        """The part of the motion under the sites that is linear in `deviation`; image = B @ it."""
        gaussian, layout = self.gaussian, self.gaussian.layout
        turn = self._turn(-gaussian.weigh(image))
        eta, u = np.empty((len(turn), *image.shape)), np.empty(turn.shape)
        for j, (row, col) in enumerate(zip(*layout.design.entries, strict=True)):
            own = deviation[layout.spans[col]]
            if row in self._by_level:
                eta[j], u[j] = (matrix @ own for matrix in self._by_level[row])
            else:
                eta[j], u[j] = self._flow(row, own)
        return Motion(eta, u, turn)

    def _flow(self, column: int, effects: Array) -> tuple[Array, Array]:
        """How eta and u move, as a column of Z comes to multiply these (levels, draws) effects."""
        gaussian, direct = self.gaussian, self._columns[column] @ effects
        if gaussian.factor.is_stiff:
            u = gaussian.response(-gaussian.weigh(direct))
        else:
            u = gaussian.factor.solve(self._pulls[column] @ effects)
        direct += gaussian.z_lambda @ u
        return direct, u

    def _product(self, a: Motion, forces: Array, b: Motion, weights: Array | float = 1.0) -> Array:
        """The Hessian in theta as a bilinear form. `forces` is the weighted curvature x `a.eta`."""
        a_u, prior = a.u * weights, self.gaussian.layout.prior[:, None]
        form = (
            _inner(forces, b.eta)
            + _inner(a.turn * weights - prior * a_u, b.u)
            + _inner(np.broadcast_to(b.turn, a_u.shape), a_u)
        )
        return (form + form.T) / 2

    def _mixed(self, motion: Motion, forces: Array, cross: Array, weights: Array) -> Array:
        """The Hessian in theta and (beta, phi). `forces` and `cross` include the weights."""
        layout, design = self.gaussian.layout, self.gaussian.design
        pull = np.einsum("jqd,qd->jq", motion.turn - layout.prior[:, None] * motion.u, weights)
        block = forces @ np.ones(forces.shape[2]) @ self._coefficients.drift
        block += pull @ self._coefficients.shift
        if len(design.extra):
            moved = np.einsum("mnd,jnd->jmn", cross, motion.eta)
            block[:, design.phi] += np.tensordot(moved, design.extra)
        return block

    def _batch(self, deviation: Array, weights: Array, controls: Controls | None) -> _DrawBatch:
        gaussian, layout, design = self.gaussian, self.gaussian.layout, self.gaussian.design
        coefficients = design.coefficients
        deviation = np.ascontiguousarray(deviation)
        u, image = gaussian.mean[:, None] + deviation, gaussian.z_lambda @ deviation
        eta = gaussian.eta[:, None] + image
        (_, slope, curvature), extra = gaussian.density.derivatives(gaussian.obs, eta, 2)
        gradient = gaussian.z_lambda_t @ slope - layout.prior[:, None] * u
        on_rows, on_effects = weights[layout.row_component], weights[layout.component]
        hessian: Array = np.zeros((design.n_params, design.n_params))
        hessian[coefficients, coefficients] = self._coefficients.hessian(curvature, extra, weights)

        def add(one: Motion, other: Motion, second: Array, cross: Array) -> None:
            forces = bundles.times(second * on_rows, one.eta)
            hessian[design.theta, design.theta] += self._product(one, forces, other, on_effects)
            hessian[design.theta, coefficients] += self._mixed(
                one, forces, cross * on_rows, on_effects
            )

        # Stein's terms; `louis` adds their constant part. They also absorb the Jacobian's
        # -tr(A_j A_k).
        newton = gaussian.factor.solve(gradient)
        pulled = gaussian.z_lambda @ newton
        motion, control = self._linear_motion(deviation, image), self._linear_motion(newton, pulled)
        # A draw's turn grows with the counts, and only the control's turn cancels it draw by draw.
        # So that takes its place in the product, which leaves the mean as it is.
        swapped = _inner(control.turn * on_effects, motion.u)
        hessian[design.theta, design.theta] += (swapped + swapped.T) / 2
        motion.add(self._at_mean)
        motion = motion._replace(turn=self._turn(slope))
        scores = self._scores(u, gradient, slope, extra.first, motion)
        add(motion, motion, curvature, extra.cross)
        terms: Array = np.zeros(scores.shape)
        if controls:
            terms = self._control_terms(controls, deviation, image, gradient, pulled, motion)
        motion.add(self._at_mean)
        partner = motion._replace(turn=2 * self._at_mean.turn)
        add(control, partner, -gaussian.weight[..., None], self._derivatives.cross[:, :, None])
        mass = weights.sum(axis=1)
        mean = louis.expected_score(scores, weights) / np.maximum(mass, 1e-300)
        shift = louis.expected_score(terms, weights) / np.maximum(mass, 1e-300)
        variance = louis.score_variance(scores, mean, weights)
        return _DrawBatch(mass, mean, shift, louis.hessian_from_lower(hessian), variance)

    def _control_terms(
        self,
        controls: Controls,
        deviation: Array,
        image: Array,
        gradient: Array,
        pulled: Array,
        motion: Motion,
    ) -> Array:
        """The terms of mean zero, shaped like `_scores`. `pulled` is B inv(P) gradient."""
        layout, design, drift = self.gaussian.layout, self.gaussian.design, self._coefficients.drift
        terms = np.zeros((design.n_params, layout.n_components, image.shape[1]))
        along, across = controls.terms(image, pulled)
        terms[design.beta] = self._coefficients.by_component(drift[:, design.beta], along)
        terms[design.theta] = self._coefficients.by_component(self._widening.T, across)
        for term, moved in zip(terms[design.theta], motion.eta, strict=True):
            term += layout.sum_rows @ (moved * along)
        return terms

    def _scores(
        self, u: Array, gradient: Array, slope: Array, first: Array, motion: Motion
    ) -> Array:
        """The complete-data score: (parameters, components, draws)."""
        layout, design = self.gaussian.layout, self.gaussian.design

        scores = np.empty((design.n_params, layout.n_components, u.shape[1]))
        scores[design.coefficients] = self._coefficients.scores(u, slope, first)
        for j, (turn, velocity) in enumerate(zip(motion.turn, motion.u, strict=True)):
            total = layout.sum_effects @ (turn * u + gradient * velocity)
            scores[design.theta.start + j] = total + self._trace[j]
        return scores
