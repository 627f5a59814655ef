"""Louis's formula over draws, with the draws carried along as the parameters move.

With u held fixed, the complete-data information can be a hundred times the observed one, and
its Monte Carlo error with it. So the missing data are taken to be w in u = w + sum_j e_j v_j(w),
where e is the change in the parameters and v_j moves the Gaussian approximation onto the next one:

    v_j(u) = d mean / d e_j + A_j (u - mean),    A_j = -inv(P) (dP / d e_j) / 2.

Louis's formula is exact for any such v. With this one the complete-data score is constant if the
posterior is Gaussian, so only the departure from that is left to sample. The Hessian in theta
would still vary, as a quadratic in u; Stein's identity gives a term of mean zero that cancels it.
"""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, slices
from glmmbin._parallel import map_blocks
from glmmbin.integration import louis
from glmmbin.integration.gaussian.posterior import Gaussian, SiteDerivatives
from glmmbin.integration.sampling.controls import Controls, best_share
from glmmbin.integration.sampling.located import Located

REPLICATES = 16  # independent sets of draws, whose spread measures the error
BATCH_CELLS = 200_000


class Sample(NamedTuple):
    """Draws of u, replicate after replicate."""

    deviation: Array  # (size, draws): u less the Gaussian's mean
    weights: Array  # (components, draws), each row summing to one
    replicates: int = REPLICATES
    chained: bool = False  # from Markov chains, which lack the evenness of Sobol points


class Derivatives(NamedTuple):
    score: Array
    information: Array
    deviations: Array  # (replicates, parameters): each replicate's score less `score`
    plain_deviations: Array  # the same without control variates


class _Batch(NamedTuple):
    mass: Array  # (components,)
    score: Array  # (parameters, components), given the batch
    control: Array  # likewise
    hessian: Array
    variance: Array


class _Motion(NamedTuple):
    """What a change in each element of theta does. Every array is (len(theta), ..., draws)."""

    eta: Array  # d eta, along the flow
    u: Array  # v
    turn: Array  # (dB / d theta)' slope

    def __add__(self, other: "_Motion") -> "_Motion":  # type: ignore[override]
        return _Motion(self.eta + other.eta, self.u + other.u, self.turn + other.turn)


def replicate_deviations(scores: Array, mean: Array, mass: Array, replicates: int) -> Array:
    """From (parameters, components, batches) scores: how each replicate's differs from the mean."""
    shares = np.einsum("pcb,cb->bp", scores - mean[:, :, None], mass)
    return replicates * np.array([part.sum(axis=0) for part in np.split(shares, replicates)])


def _inner(left: Array, right: Array) -> Array:
    return np.tensordot(left, right, axes=([1, 2], [1, 2]))


class Transport:
    def __init__(self, gaussian: Gaussian, derivatives: SiteDerivatives) -> None:
        self.gaussian, self._derivatives, design = gaussian, derivatives, gaussian.design
        self._located = Located(gaussian, derivatives)  # for beta and phi, v is constant
        in_theta = gaussian.mean_derivatives(derivatives)[:, design.theta]
        eta = gaussian.directions() + gaussian.b @ in_theta
        self._at_mean = _Motion(
            eta.T[..., None], in_theta.T[..., None], self._turn(gaussian.slope[:, None])
        )
        self._trace = -(gaussian.layout.sum_rows @ gaussian.trace_terms()).T  # of each A_j
        self._gaussian_hessian, self._widening = self._differences()

    def louis(self, sample: Sample) -> Derivatives:
        replicates, theta = sample.replicates, self.gaussian.design.theta
        each = sample.weights.shape[1] // replicates
        width = max(1, BATCH_CELLS // self.gaussian.design.n_rows)
        blocks = [
            slice(r * each + part.start, r * each + part.stop)
            for r in range(replicates)
            for part in slices(each, max(width, 4))
        ]
        controls = Controls(self.gaussian) if sample.chained and replicates > 1 else None
        batches = map_blocks(
            lambda b: self._batch(sample.deviation[:, b], sample.weights[:, b], controls),
            blocks,
            threaded=self.gaussian.design.n_rows * each > 20_000,
        )
        mass = np.stack([batch.mass for batch in batches], axis=-1)
        scores = np.stack([batch.score for batch in batches], axis=-1)
        mean = louis.expected_score(scores, mass)
        variance = louis.score_variance(scores, mean, mass) + sum(b.variance for b in batches)
        hessian = np.sum([batch.hessian for batch in batches], axis=0)
        at_mean = self._product(self._at_mean, self._at_mean)
        hessian[theta, theta] += self._gaussian_hessian - at_mean
        information = louis.information(hessian, variance)
        deviations = plain = replicate_deviations(scores, mean, mass, replicates)
        if controls:
            terms = np.stack([batch.control for batch in batches], axis=-1)
            shift = louis.expected_score(terms, mass)
            noise = replicate_deviations(terms, shift, mass, replicates)
            if share := best_share(plain, noise, information):
                mean, deviations = mean + share * shift, deviations + share * noise
        return Derivatives(mean.sum(axis=1), information, deviations, plain)

    def _differences(self) -> tuple[Array, Array]:
        """If the sites were the truth: the Hessian in theta, and d var(eta) / d theta / 2."""
        gaussian, theta, h = self.gaussian, self.gaussian.design.theta, 1e-4
        score, variance = gaussian.score(self._derivatives), gaussian.variance
        steps = h * np.eye(len(gaussian.params))[theta]
        hessian, widening = (
            np.empty((len(steps), len(steps))),
            np.empty((len(steps), len(variance))),
        )
        for j, step in enumerate(steps):
            moved = Gaussian(gaussian.layout, gaussian.params + step, gaussian.sites)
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

    def _linear_motion(self, deviation: Array, image: Array) -> _Motion:
        """The part of the motion under the sites that is linear in `deviation`; image = B @ it."""
        gaussian, design = self.gaussian, self.gaussian.design
        weight = gaussian.weight[:, None]
        turn = self._turn(-weight * image)
        eta, u = np.empty((len(turn), *image.shape)), np.empty(turn.shape)
        for j, (row, col) in enumerate(zip(*design.entries, strict=True)):
            direct = design.z[:, row, None] * deviation[gaussian.layout.index[:, col]]
            u[j] = gaussian.factor.solve(turn[j] - gaussian.bt @ (weight * direct)) / 2
            np.add(direct, gaussian.b @ u[j], out=eta[j])
        return _Motion(eta, u, turn)

    def _product(
        self, a: _Motion, b: _Motion, curvature: Array | None = None, weights: Array | float = 1.0
    ) -> Array:
        """The Hessian in theta as a bilinear form. `curvature` includes the draws' weights."""
        curvature = -self.gaussian.weight[:, None] if curvature is None else curvature
        a_u, prior = a.u * weights, self.gaussian.layout.prior[:, None]
        form = (
            _inner(a.eta * curvature, b.eta)
            + _inner(a.turn * weights - prior * a_u, b.u)
            + _inner(b.turn, a_u)
        )
        return (form + form.T) / 2

    def _batch(self, deviation: Array, weights: Array, controls: Controls | None) -> _Batch:
        gaussian, layout, design = self.gaussian, self.gaussian.layout, self.gaussian.design
        located, shift, drift = slice(0, design.phi.stop), self._located.shift, self._located.drift
        deviation = np.ascontiguousarray(deviation)
        u, image = gaussian.mean[:, None] + deviation, gaussian.b @ deviation
        eta = gaussian.eta[:, None] + image
        _, slope, curvature = design.family.log_density(gaussian.obs, eta, 2)
        auxiliary = design.family.auxiliary_derivatives(gaussian.obs, eta)
        gradient = gaussian.bt @ slope - layout.prior[:, None] * u
        under_sites = self._at_mean + self._linear_motion(deviation, image)
        motion = under_sites._replace(turn=self._turn(slope))
        scores = self._scores(u, gradient, slope, auxiliary.first, motion)

        on_rows, on_effects = weights[layout.row_component], weights[layout.component]
        hessian: Array = np.zeros((design.n_params, design.n_params))
        hessian[located, located] = self._located.hessian(curvature, auxiliary, weights)
        curvature, prior = curvature * on_rows, layout.prior[:, None] * on_effects
        hessian[design.theta, located] = np.einsum("jnd,nd->jn", motion.eta, curvature) @ drift
        hessian[design.theta, located] += (motion.turn * on_effects - prior * motion.u).sum(
            2
        ) @ shift
        # Stein's term; `louis` adds its constant part. It also absorbs the Jacobian's -tr(A_j A_k).
        newton = gaussian.factor.solve(gradient)
        pulled = gaussian.b @ newton
        control = self._linear_motion(newton, pulled), under_sites + self._at_mean
        hessian[design.theta, design.theta] = self._product(motion, motion, curvature, on_effects)
        hessian[design.theta, design.theta] += self._product(
            *control, -gaussian.weight[:, None] * on_rows, on_effects
        )
        if len(design.auxiliary):
            moved = np.einsum("mnd,jnd->jmn", auxiliary.cross * on_rows, motion.eta)
            hessian[design.theta, design.phi] += np.tensordot(moved, design.auxiliary)
        hessian = louis.hessian_from_lower(hessian)
        mass = weights.sum(axis=1)
        mean = louis.expected_score(scores, weights) / np.maximum(mass, 1e-300)
        terms = np.zeros(scores.shape)
        if controls:
            along, across = controls.terms(image, pulled)
            terms[design.beta] = self._located.by_component(drift[:, design.beta], along)
            terms[design.theta] = self._located.by_component(self._widening.T, across)
            for term, moved in zip(terms[design.theta], motion.eta, strict=True):
                term += layout.sum_rows @ (moved * along)
        shift = louis.expected_score(terms, weights) / np.maximum(mass, 1e-300)
        return _Batch(mass, mean, shift, hessian, louis.score_variance(scores, mean, weights))

    def _scores(
        self, u: Array, gradient: Array, slope: Array, first: Array, motion: _Motion
    ) -> Array:
        """The complete-data score: (parameters, components, draws)."""
        layout, design = self.gaussian.layout, self.gaussian.design

        scores = np.empty((design.n_params, layout.n_components, u.shape[1]))
        scores[: design.phi.stop] = self._located.scores(u, slope, first)
        for j, (turn, velocity) in enumerate(zip(motion.turn, motion.u, strict=True)):
            total = layout.sum_effects @ (turn * u + gradient * velocity)
            scores[design.theta.start + j] = total + self._trace[j, :, None]
        return scores
