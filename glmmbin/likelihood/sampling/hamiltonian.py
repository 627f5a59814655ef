"""Exact draws where importance weights collapse: split Hamiltonian Monte Carlo.

The Gaussian approximation's part of the motion is a rotation and is solved exactly (Shahbaba et al.
2014), so a quarter turn in a few steps gives an almost independent draw, in any dimension.
At temperature t the target is the Gaussian times (density / sites)^t: 0 is the Gaussian and 1 the
posterior.
"""

from typing import NamedTuple

import numpy as np

from glmmbin._arrays import CACHE_SIZE, Array
from glmmbin._parallel import checkpoint, map_blocks
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation
from glmmbin.likelihood.sampling import tempering
from glmmbin.likelihood.sampling.draws import Sample
from glmmbin.optimise.monte_carlo_error import REPLICATES

GROUPS = 2  # sets of chains, each on a thread; fixed, so that results do not depend on the cores
ACCEPTANCE, MAX_STEPS = 0.75, 40  # steps are added until nine components in ten accept so often
MAX_FORCE = 6.0  # in standard coordinates, where the posterior's own is about 1
SINGLE_STIFFNESS = 1e7  # beyond it, single precision rounds eta by a share of its posterior sd


class _State(NamedTuple):
    position: Array  # (size, chains), in coordinates where the Gaussian is standard
    value: Array  # (components, chains): log(density / sites)
    gradient: Array  # (size, chains)
    laplacian: Array  # (components, chains)


def _bounded(gradient: Array) -> Array:
    """A finite gradient, so that a wild trajectory cannot put NaN into other components."""
    finite = np.abs(gradient).max(initial=0) < 1e12
    return gradient if finite else np.clip(np.nan_to_num(gradient), -1e12, 1e12)


class _RoughForce:
    """The gradient in single precision, at half the memory traffic and with a faster exp."""

    def __init__(self, gaussian: GaussianApproximation) -> None:
        single = (
            gaussian.factor.stiffness < SINGLE_STIFFNESS and gaussian.design.family.suits_single
        )
        self.design, self.dtype = gaussian.design, np.float32 if single else np.float64
        self.factor = gaussian.complete.single if single else gaussian.complete
        self.z_lambda_t = gaussian.z_lambda_t.astype(self.dtype)
        self.z_lambda = self.z_lambda_t.T
        self.density, self.obs, self.ratio = gaussian.density, gaussian.obs, gaussian.ratio
        self.sites = gaussian.eta, gaussian.slope, gaussian.weight

    def at(self, position: Array) -> Array:
        deviation = self.factor.backward(position.astype(self.dtype))
        if self.density.pieces.size:  # tables are quicker still
            gradient = _bounded(self.ratio.at(deviation, 1).gradient)
            return self.factor.forward(gradient.astype(deviation.dtype, copy=False))
        image = self.z_lambda @ deviation.astype(self.dtype, copy=False)
        for part in self.design.row_blocks(CACHE_SIZE // image.shape[1]):
            eta, slope, weight = (a[..., part] for a in self.sites)
            image[part] = self.density.force(self.obs[part], eta, image[part], slope, weight)
        return self.factor.forward(_bounded(self.z_lambda_t @ image))


class Chains:
    def __init__(
        self, gaussian: GaussianApproximation, position: Array, rng: np.random.Generator
    ) -> None:
        self.gaussian, self.rng, self.steps = gaussian, rng, 3
        self._variance, self._rough = gaussian.covariance, _RoughForce(gaussian)
        self.state = self._at(position)

    def _at(self, position: Array) -> _State:
        factor = self.gaussian.factor
        value, gradient, laplacian = self.gaussian.ratio.at(
            factor.backward(position), 2, self._variance
        )
        return _State(position, value, factor.forward(_bounded(gradient)), laplacian)

    def warm_up(self, temperature: float, trajectories: int) -> None:
        """Run and tune the chains. A trajectory that proves to need more steps does not count."""
        while trajectories:
            before = self.steps
            self.advance(temperature, tune=True)
            trajectories -= self.steps == before

    def advance(self, temperature: float, tune: bool) -> None:
        """One trajectory of every chain, accepted or not component by component."""
        checkpoint()
        layout, old = self.gaussian.layout, self.state
        if not temperature:
            self.state = self._at(self.rng.standard_normal(old.position.shape))
            return
        angle = np.pi / 2 * self.rng.uniform(0.8, 1.2, old.position.shape[1]) / self.steps
        cos, sin, kick = np.cos(angle), np.sin(angle), temperature * angle
        position, momentum = old.position, self.rng.standard_normal(old.position.shape)
        energy = layout.sum_effects @ (position**2 + momentum**2) / 2 - temperature * old.value
        momentum += kick / 2 * _tamed(old.gradient)
        for step in range(self.steps):
            position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
            if step + 1 < self.steps:  # any force keeps the chain exact, so a rough one does
                momentum += kick * _tamed(self._rough.at(position))
        new = self._at(position)
        momentum += kick / 2 * _tamed(new.gradient)
        energy -= layout.sum_effects @ (position**2 + momentum**2) / 2 - temperature * new.value
        accept = np.log(self.rng.uniform(size=energy.shape)) < energy
        per_effect = accept[layout.component]
        masks = per_effect, accept, per_effect, accept
        self.state = _State(*map(np.where, masks, new, old))
        chance = np.exp(np.minimum(np.nan_to_num(energy, nan=-np.inf), 0)).mean(axis=1)
        if tune and np.quantile(chance, 0.1) < ACCEPTANCE:
            self.steps = min(self.steps + (self.steps + 1) // 2, MAX_STEPS)

    def stein(self, temperature: float) -> Array:
        """Stein's operator applied to the value: it has mean zero and tracks the value's noise."""
        position, _, gradient, laplacian = self.state
        return laplacian.sum(0) + np.einsum("qc,qc->c", gradient, temperature * gradient - position)


def _tamed(force: Array) -> Array:
    """The force, clipped: a chain up a steep wall would else be flung away and always rejected."""
    return np.clip(force, -MAX_FORCE, MAX_FORCE)


def _plan(gaussian: GaussianApproximation, draws: int) -> tuple[int, int, int]:
    """Chains per group, and the warm-up and kept trajectories of each."""
    n = gaussian.design.n_rows
    chains = REPLICATES
    while chains * 2 * n <= 2 * CACHE_SIZE and chains * 2 * 16 <= draws:
        chains *= 2
    kept = max(draws // chains, 1)
    return chains // GROUPS, int(np.clip(kept // 2, 3, 20)), kept


def sample(gaussian: GaussianApproximation, draws: int, rng: np.random.Generator) -> Sample:
    count, warm_up, kept = _plan(gaussian, draws)

    def run(stream: np.random.Generator) -> Array:
        chains = Chains(gaussian, stream.standard_normal((gaussian.layout.size, count)), stream)
        chains.warm_up(1.0, warm_up)
        positions = []
        for _ in range(kept):
            chains.advance(1.0, tune=False)
            positions.append(gaussian.factor.backward(chains.state.position))
        return np.stack(positions, axis=2).reshape(gaussian.layout.size, -1)

    deviation = np.hstack(map_blocks(run, rng.spawn(GROUPS)))
    total = deviation.shape[1]
    return Sample(deviation, np.full((gaussian.layout.n_components, total), 1 / total))


def single_replicate(
    gaussian: GaussianApproximation, draws: int, rng: np.random.Generator
) -> tuple[Sample, float]:
    """A sample and `log_ratio`, for a caller that measures the noise itself."""
    return sample(gaussian, draws, rng)._replace(replicates=1), log_ratio(gaussian, draws, rng)[0]


def log_ratio(
    gaussian: GaussianApproximation, draws: int, rng: np.random.Generator
) -> tuple[float, float]:
    """log(exact likelihood) - `gaussian.log_volume`, and its standard error."""
    intervals = 4 if draws < 1024 else 8
    count, warm_up, kept = _plan(gaussian, max(draws // intervals, 2 * REPLICATES))
    temperatures = tempering.clenshaw_curtis(intervals)[0]

    def run(stream: np.random.Generator) -> tuple[Array, Array]:
        chains = Chains(gaussian, stream.standard_normal((gaussian.layout.size, count)), stream)
        values = np.empty((len(temperatures), gaussian.layout.n_components, count, kept))
        controls = np.empty((len(temperatures), count, kept))
        for k, temperature in enumerate(temperatures):
            # Each temperature starts from the last, which is close, so a short warm-up serves.
            chains.warm_up(temperature, max(warm_up // 2, 2) if k else 0)
            for draw in range(kept):
                if k or draw:  # the chains start at temperature 0
                    chains.advance(temperature, tune=False)
                values[k, :, :, draw] = chains.state.value
                controls[k, :, draw] = chains.stein(temperature)
        return values, controls

    values, controls = (
        np.concatenate(part, axis=-2)
        for part in zip(*map_blocks(run, rng.spawn(GROUPS)), strict=True)
    )
    plain = gaussian.design.family.width == 1
    at_zero = float(tempering.gaussian_means(gaussian)[0].sum()) if plain else None
    estimates = tempering.path(values.sum(axis=1), controls, at_zero), tempering.bridge(values)
    return min(estimates, key=lambda estimate: np.nan_to_num(estimate[1], nan=np.inf))
