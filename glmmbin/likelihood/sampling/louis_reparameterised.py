"""Louis's formula over draws, with the draws carried along as the parameters move.

With u held fixed, the complete-data information can be a hundred times the observed one, and
its Monte Carlo error with it. So the missing data are taken to be w in u = w + sum_j e_j v_j(w),
where e is the change in the parameters and v_j moves the Gaussian approximation onto the next one:

    v_j(u) = d mean / d e_j + A_j (u - mean),    A_j = -inv(P) B' W (dB / d e_j).

Louis's formula is exact for any such v. With this one the complete-data score is constant if the
posterior is Gaussian, so only the departure from that is left to sample; and an eta that the data
pin down stays where it is, so no term grows with the counts. The Hessian's rows for theta would
still vary, as a quadratic in u; Stein's identity gives a term of mean zero that cancels it.

What is then left beside the Gaussian's derivatives is small. Write r for log(density / sites),
m_j for eta's motion, B_j for dB / d e_j, and d = inv(P) B' r' for the move that r' calls for:

    score_j    = r' . m_j
    hessian_jk = (r'' m_j - W B_j d) . m_k - (W B_j d) . m_k(mean) + 2 (r' - W B d)' B_j v_k
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from glmmbin._arrays import Array, Sparse, scatter
from glmmbin._parallel import map_blocks
from glmmbin.families import bundles
from glmmbin.likelihood import louis
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation, SiteDerivatives
from glmmbin.likelihood.sampling.control_variates import Controls, best_share
from glmmbin.likelihood.sampling.draws import (
    BATCH_CELLS,
    Derivatives,
    Sample,
    batches,
    replicate_deviations,
    replicate_information,
)
from glmmbin.likelihood.sampling.louis_coefficients import CoefficientDerivatives

SIDE_BY_SIDE = range(5_000, 300_000)  # rows: enough to free Python's lock, and two factors fit
FEW_LEVELS = 128  # up to which a product with each level's flow is quicker than a solve


class _DrawBatch(NamedTuple):
    mass: Array  # (components,)
    score: Array  # (parameters, components), given the batch
    control: Array  # likewise
    hessian: Array
    variance: Array


class Motion(NamedTuple):
    """What a change in each element of theta does. Both arrays are (len(theta), ..., draws)."""

    eta: Array  # d eta, along the flow
    u: Array  # v


class Departure(NamedTuple):
    """A batch of draws. Each array has a column for each."""

    deviation: Array  # of u
    image: Array  # of eta
    excess: Array  # d
    slope: Array  # r'


def _inner(left: Array, right: Array) -> Array:
    cells = left.shape[1] * left.shape[2]
    return left.reshape(len(left), cells) @ right.reshape(len(right), cells).T


def _compact(matrix: Array) -> Array | Sparse:
    """The matrix in the form that multiplies sooner. Levels that share no rows leave zeros."""
    return csr_array(matrix) if 10 * np.count_nonzero(matrix) < matrix.size else matrix


class ReparameterisedLouis:
    def __init__(self, gaussian: GaussianApproximation, derivatives: SiteDerivatives) -> None:
        self.gaussian, self._derivatives, design = gaussian, derivatives, gaussian.design
        move, left = gaussian.mean_derivatives(derivatives)
        # For beta and phi, v is constant.
        shift, left = (np.ascontiguousarray(a[:, design.coefficients]) for a in (move, left))
        self._coefficients = CoefficientDerivatives(gaussian, derivatives, shift)
        directions, in_theta = gaussian.directions(), move[:, design.theta]
        eta = directions + gaussian.z_lambda @ in_theta
        self._at_mean = Motion(eta.T[..., None], in_theta.T[..., None])
        self._score = gaussian.score(derivatives)
        self._hessian: Array = np.zeros((design.n_params, design.n_params))
        self._widening = self._set_hessian(directions, left)
        self._along_beta = self._coefficients.summing(self._coefficients.drift[:, design.beta])
        self._along_widening = self._coefficients.summing(self._widening.T)
        # What multiplies the mean of B_j d, in each row of the Hessian.
        against = np.zeros((design.n_rows, design.n_params))
        against[:, design.phi] = np.einsum("mn,mnk->nk", derivatives.cross, design.extra)
        against[:, design.theta] = -gaussian.weigh(eta)
        self._against = gaussian.layout.z_transpose @ against
        # Each column's part of Z, and of -B' W Z.
        self._columns, self._pulls, self._weighted = {}, {}, gaussian.weigh(design.z).T[..., None]
        for row in np.unique(design.entries[0]):
            term, own = design.column_terms[row], design.z[:, row, None]
            self._columns[row] = scatter(own, term.codes, term.n_levels).T
            weighted = scatter(self._weighted[row], term.codes, term.n_levels).T
            self._pulls[row] = -(gaussian.z_lambda_t @ weighted).tocsr()
        self._by_level = {
            row: [_compact(flow) for flow in self._flow(row, np.eye(own.shape[1]))]
            for row, own in self._columns.items()
            if own.shape[1] <= FEW_LEVELS and math.prod(own.shape) <= BATCH_CELLS
        }

    def _set_hessian(self, directions: Array, left: Array) -> Array:
        """d var(eta) / d theta / 2; it sets the Hessian that the sites alone would give."""
        gaussian, design, hessian = self.gaussian, self.gaussian.design, self._hessian
        theta, coefficients, variance = design.theta, design.coefficients, gaussian.variance
        shift = self._coefficients.shift
        information = gaussian.coefficient_information(self._derivatives, (shift, left))[1]
        hessian[coefficients, coefficients] = -information
        totals = gaussian.layout.z_transpose @ gaussian.slope
        hessian[theta, coefficients] = directions.T @ left + self._paired(totals, shift)
        lengths = 1e-4 * gaussian.theta_scales()
        widening = np.empty((len(lengths), len(variance)))

        def difference(j: int) -> None:
            params = gaussian.params + lengths[j] * np.eye(design.n_params)[theta][j]
            moved = GaussianApproximation(gaussian.layout, params, gaussian.sites)
            rise = moved.score(self._derivatives) - self._score
            hessian[theta][j, theta] = rise[theta] / lengths[j]
            widening[j] = (moved.variance - variance) / (2 * lengths[j])

        map_blocks(difference, range(len(lengths)), design.n_rows in SIDE_BY_SIDE)
        return widening

    def _paired(self, by_row: Array, by_column: Array) -> Array:
        """For each entry of Lambda, the sum over levels of its row's values times its column's.

        One of the two is a vector like u, and the other has a column for each result.
        """
        spans, (rows, cols) = self.gaussian.layout.spans, self.gaussian.design.entries
        found = [by_row[spans[a]].T @ by_column[spans[b]] for a, b in zip(rows, cols, strict=True)]
        return np.reshape(found, (len(rows), *by_row.shape[1:], *by_column.shape[1:]))

    @cached_property
    def _controls(self) -> Controls:
        return Controls(self.gaussian)

    def louis(self, sample: Sample) -> Derivatives:
        replicates, design = sample.replicates, self.gaussian.design
        each = sample.weights.shape[1] // replicates
        cells = design.n_rows * max(len(self._widening) // 3, 1)  # of one draw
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
        information = shares.sum(axis=0) - self._symmetric(self._hessian)
        deviations = replicate_deviations(scores, mean, mass, replicates)
        if controls:
            terms = np.stack([batch.control for batch in found], axis=-1)
            shift = louis.expected_score(terms, mass)
            noise = replicate_deviations(terms, shift, mass, replicates)
            if share := best_share(deviations, noise, information):
                mean, deviations = mean + share * shift, deviations + share * noise
        spread = replicate_information(shares, self.gaussian.layout, sample.weights)
        return Derivatives(self._score + mean.sum(axis=1), information, deviations, spread)

    def _symmetric(self, hessian: Array) -> Array:
        """The Hessian from its lower blocks, of which that in theta has two estimates of each."""
        theta, found = self.gaussian.design.theta, louis.hessian_from_lower(hessian)
        found[theta, theta] = (hessian[theta, theta] + hessian[theta, theta].T) / 2
        return found

    def _motion(self, deviation: Array) -> Motion:
        layout, size, count = self.gaussian.layout, len(self._widening), deviation.shape[1]
        eta, u = np.empty((size, len(layout.rows), count)), np.empty((size, *deviation.shape))
        for j, (row, col) in enumerate(zip(*layout.design.entries, strict=True)):
            own = deviation[layout.spans[col]]
            if row in self._by_level:
                linear = [matrix @ own for matrix in self._by_level[row]]
            else:
                linear = self._flow(row, own)
            for out, values, at_mean in zip((eta, u), linear, self._at_mean, strict=True):
                np.add(values, at_mean[j], out=out[j])
        return Motion(eta, u)

    def _flow(self, column: int, effects: Array) -> list[Array]:
        """How eta and u move, as a column of Z comes to multiply these (levels, draws) effects."""
        gaussian, direct = self.gaussian, self._columns[column] @ effects
        if gaussian.factor.is_stiff:
            u = gaussian.response(-gaussian.weigh(direct))
        else:
            u = gaussian.factor.solve(self._pulls[column] @ effects)
        direct += gaussian.z_lambda @ u
        return [direct, u]

    def _batch(self, deviation: Array, weights: Array, controls: Controls | None) -> _DrawBatch:
        gaussian, layout, design = self.gaussian, self.gaussian.layout, self.gaussian.design
        coefficients, sites = design.coefficients, self._derivatives
        deviation = np.ascontiguousarray(deviation)
        image = gaussian.z_lambda @ deviation
        (_, slope, curvature), extra = gaussian.density.derivatives(
            gaussian.obs, gaussian.eta[:, None] + image, 2
        )
        slope = slope - gaussian.slope[:, None] + gaussian.weigh(image)
        excess, left = gaussian.absorb(slope)
        motion, single = self._motion(deviation), layout.n_components == 1
        scores = np.empty((design.n_params, *weights.shape))
        scores[coefficients] = self._coefficients.departures(slope, image, extra.first)
        scores[design.theta] = self._along(motion.eta, slope)
        terms: Array = np.zeros(scores.shape)
        if controls:
            terms = self._control_terms(
                controls, Departure(deviation, image, excess, slope), motion
            )

        on_rows = weights if single else weights[layout.row_component]
        on_effects = weights if single else weights[layout.component]
        curvature = (curvature + gaussian.weight[..., None]) * on_rows
        cross, ones = (extra.cross - sites.cross[..., None]) * on_rows, np.ones(weights.shape[1])
        second = ((extra.second - sites.second[..., None]) * on_rows) @ ones
        hessian: Array = np.zeros((design.n_params, design.n_params))
        hessian[coefficients, coefficients] = self._coefficients.of_rows(
            curvature @ ones, cross @ ones, second
        )
        totals = (layout.z_transpose @ left) * on_effects
        hessian[design.theta] = self._in_theta(motion, curvature, excess * on_effects, totals)
        if len(design.extra):
            moved = np.einsum("mnd,jnd->jmn", cross, motion.eta)
            hessian[design.theta, design.phi] += np.tensordot(moved, design.extra)
        mass = weights.sum(axis=1)
        mean = louis.expected_score(scores, weights) / np.maximum(mass, 1e-300)
        shift = louis.expected_score(terms, weights) / np.maximum(mass, 1e-300)
        variance = louis.score_variance(scores, mean, weights)
        return _DrawBatch(mass, mean, shift, self._symmetric(hessian), variance)

    def _in_theta(self, motion: Motion, curvature: Array, excess: Array, totals: Array) -> Array:
        """The Hessian's rows for theta, from r'', d and Z' (r' - W B d), each times the weights."""
        layout, design, own = self.gaussian.layout, self.gaussian.design, self._coefficients
        (rows, cols), ones = design.entries, np.ones(excess.shape[1])
        found = self._paired(self._against, excess @ ones)
        forces = bundles.times(curvature, motion.eta)
        for col in np.unique(cols):
            entries, span = np.flatnonzero(cols == col), layout.spans[col]
            on_rows = excess.take(layout.index[:, col], 0)
            for j in entries:
                forces[j] -= self._weighted[rows[j]] * on_rows
            turns = np.array([totals[layout.spans[row]] for row in rows[entries]])
            found[entries, design.theta] += 2 * _inner(turns, motion.u[:, span])
        found[:, design.theta] += _inner(forces, motion.eta)
        shifted = self._paired(totals @ ones, own.shift)
        found[:, design.coefficients] += forces @ ones @ own.drift + shifted
        return found

    def _along(self, moves: Array, values: Array) -> Array:
        """The (theta, components, draws) sums over rows of each motion of eta times the values."""
        layout = self.gaussian.layout
        if layout.n_components == 1:
            return np.einsum("jnd,nd->jd", moves, values)[:, None]
        found = [layout.sum_rows @ (own * values) for own in moves]
        return np.reshape(found, (len(moves), layout.n_components, values.shape[1]))

    def _control_terms(self, controls: Controls, draws: Departure, motion: Motion) -> Array:
        """The terms of mean zero, shaped like the scores."""
        pulled = self.gaussian.z_lambda @ draws.excess - draws.image
        return self._controlled(*controls.terms(draws.image, pulled), motion.eta)

    def _controlled(self, along: Array, across: Array, moves: Array) -> Array:
        layout, design = self.gaussian.layout, self.gaussian.design
        terms = np.zeros((design.n_params, layout.n_components, along.shape[1]))
        terms[design.beta] = self._along_beta(along)
        terms[design.theta] = self._along_widening(across) + self._along(moves, along)
        return terms
