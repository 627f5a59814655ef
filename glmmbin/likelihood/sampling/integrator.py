"""The exact likelihood of any design: expectation propagation, corrected by sampling."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from glmmbin._arrays import Array
from glmmbin._parallel import map_blocks
from glmmbin.design import Design
from glmmbin.likelihood import louis
from glmmbin.likelihood.gaussian import layout
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation
from glmmbin.likelihood.gaussian.ep import ExpectationPropagation
from glmmbin.likelihood.louis import Effects, Evaluation, NoisyEvaluation
from glmmbin.likelihood.sampling import hamiltonian, importance, louis_reparameterised
from glmmbin.likelihood.sampling.effects import FlatErrors, sampled_effects
from glmmbin.likelihood.sampling.louis_numerical import Differenced

T = TypeVar("T")

SAMPLERS = {"importance": importance, "hamiltonian": hamiltonian}
LONG_TAIL = 3.0  # in trials against quadrature, importance sampling was biased from here on


class Correction:
    """Evaluations reuse one seed, so that successive ones differ by the parameters alone."""

    def __init__(self, design: Design, seed: int) -> None:
        self.design, self.seed = design, seed
        self.parts = [ExpectationPropagation(part, precise=False) for part in layout.split(design)]
        self.samplers = [""] * len(self.parts)
        self._samples: list[louis_reparameterised.Sample] = []
        self._log_prior = 0.0  # at the last move
        self._params: Array = np.empty(0)

    def _each(
        self, job: int, work: Callable[[int, GaussianApproximation, np.random.Generator], T]
    ) -> list[T]:
        def run(k: int) -> T:
            gaussian = self.parts[k].gaussian
            assert gaussian is not None
            return work(k, gaussian, np.random.default_rng([self.seed, job, k]))

        return map_blocks(run, range(len(self.parts)))

    def move(self, params: Array) -> float:
        """Fit the Gaussians at `params`, choose each part's sampler, and return EP's likelihood."""
        llf = sum(map_blocks(lambda part: part.evaluate(params, 0.3).llf, self.parts))
        self.samplers = self._each(0, lambda k, *rest: self._choose(self.samplers[k], *rest))
        self._log_prior, self._params = self.design.log_prior(params), params.copy()
        return llf + self._log_prior

    @staticmethod
    def _choose(before: str, gaussian: GaussianApproximation, rng: np.random.Generator) -> str:
        """Importance sampling while the tails are short, and a pilot run shows even weights."""
        if before == "hamiltonian" or importance.tail_weight(gaussian) > LONG_TAIL:
            return "hamiltonian"
        draws = 512 if gaussian.design.n_rows < 5_000 else 32
        return "importance" if _even(importance.sample(gaussian, draws, rng)) else "hamiltonian"

    def evaluate(self, params: Array, draws: int) -> NoisyEvaluation:
        """The exact score and information, from `draws` draws (a power of two)."""
        llf = self.move(params) - self._log_prior

        def work(k: int, gaussian: GaussianApproximation, rng: np.random.Generator) -> tuple:
            sample = SAMPLERS[self.samplers[k]].sample(gaussian, draws, rng)
            if not _even(sample):  # a long tail that the pilot missed
                self.samplers[k], sample = "hamiltonian", hamiltonian.sample(gaussian, draws, rng)
            return sample, *_louis(self.parts[k], sample)

        samples, scores, informations, deviations, uneven = zip(*self._each(1, work), strict=True)
        self._samples = list(samples)
        pairs = louis_reparameterised.REPLICATES * (louis_reparameterised.REPLICATES - 1)
        noise = np.sum([part.T @ part for part in deviations], axis=0) / pairs
        score, information, changes = (np.sum(a, axis=0) for a in (scores, informations, uneven))
        point = NoisyEvaluation(llf, score, information, noise, changes / np.sqrt(pairs))
        return point.penalised(self.design.penalty, params)

    def single_replicate(
        self, params: Array, draws: int, number: int
    ) -> tuple[Evaluation, list[Effects]]:
        """A quick, noisy evaluation near the last `move`, independent for each `number`."""

        def work(k: int, _: GaussianApproximation, rng: np.random.Generator) -> Evaluation:
            part = self.parts[k]
            part.evaluate(params, 1.0)
            assert part.gaussian is not None
            samples[k], ratio = SAMPLERS[self.samplers[k]].single_replicate(
                part.gaussian, draws, rng
            )
            found = _louis(part, samples[k])
            return Evaluation(part.gaussian.log_volume + ratio, found.score, found.information)

        samples: dict[int, louis_reparameterised.Sample] = {}
        point = Evaluation.total(self._each(4 + number, work))
        self._samples = [samples[k] for k in range(len(self.parts))]
        return point, self.effects()[0]

    def llf(self, target: float, effort: float) -> tuple[float, float]:
        """The exact likelihood at the last point, and its standard error.

        Draws are added until the error is `target`, or rows x draws would pass `effort`.
        """
        most = max(effort / self.design.n_rows, 128)
        share = target / np.sqrt(len(self.parts))

        def work(
            k: int, gaussian: GaussianApproximation, rng: np.random.Generator
        ) -> tuple[float, float]:
            sampler = SAMPLERS[self.samplers[k]]
            limit = most if sampler is importance else max(most / 8, 128)
            draws = power_of_two(min(limit, 2048))
            while True:
                ratio, error = sampler.log_ratio(gaussian, draws, rng)
                more = power_of_two(min(limit, 2.5 * draws * (error / share) ** 2))
                if not error > share or more <= draws:
                    return gaussian.log_volume + ratio, error
                draws = more

        values, errors = np.transpose(self._each(2, work))
        return float(values.sum()) + self._log_prior, float(np.linalg.norm(errors))

    def effects(self) -> tuple[list[Effects], FlatErrors]:
        """Each term's posterior at the last evaluation, and the errors of REML's fixed effects."""
        found = self._each(3, lambda k, gaussian, _: sampled_effects(gaussian, self._samples[k]))
        parts, errors = zip(*found, strict=True)
        joined = layout.join(self.design, [part.layout for part in self.parts], list(parts))
        return joined, errors[0]  # a flat term makes the design one part

    def approximate_effects(self, params: Array | None = None) -> list[Effects]:
        """EP's own: at `params`, or where it was last."""
        if params is not None:
            map_blocks(lambda part: part.evaluate(params, 0.3), self.parts)
        found = [part.gaussian.effects() for part in self.parts if part.gaussian]
        return layout.join(self.design, [part.layout for part in self.parts], found)

    def carry(self, effects: list[Effects], params: Array) -> list[Effects]:
        """The effects of the last evaluation, at `params`. The draws are of no use afterwards."""
        least = min(part.gaussian.variance.min() for part in self.parts if part.gaussian)
        if (
            np.abs(params - self._params).max(initial=0) ** 2 < 0.05**2 * least
        ):  # too little to matter
            return effects
        return louis.carried(effects, self.approximate_effects(), self.approximate_effects(params))


def _louis(
    part: ExpectationPropagation, sample: louis_reparameterised.Sample
) -> louis_reparameterised.Derivatives:
    assert part.gaussian is not None
    kind = Differenced if part.layout.design.has_fields else louis_reparameterised.Transport
    return kind(part.gaussian, part.derivatives).louis(sample)


def _even(sample: louis_reparameterised.Sample) -> bool:
    shares = importance.effective_shares(sample.weights)
    return bool(shares.mean() > 0.6 and shares.min() > 0.3)


def power_of_two(count: float) -> int:
    """The largest power of two up to `count`, and at least one draw per replicate."""
    return max(2 ** int(np.log2(max(np.nan_to_num(count), 1))), louis_reparameterised.REPLICATES)
