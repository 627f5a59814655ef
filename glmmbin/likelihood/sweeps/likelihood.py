"""EP on an incomplete factor, corrected twice: for the determinant, and by sweeps for the rest.

A normal response needs only the first correction.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.errors import FitError
from glmmbin.likelihood.base import PRECISE, Kind, Refinement
from glmmbin.likelihood.effects import Effects
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation, Sites
from glmmbin.likelihood.gaussian.likelihood import GaussianLikelihood
from glmmbin.likelihood.gaussian.sparse.iterative import IterativeFactor
from glmmbin.likelihood.sampling import tempering
from glmmbin.likelihood.sampling.draws import Derivatives, Sample
from glmmbin.likelihood.sampling.effects import FlatErrors, sampled_effects
from glmmbin.likelihood.sampling.integrator import SampledLikelihood
from glmmbin.likelihood.sweeps import determinant
from glmmbin.likelihood.sweeps.chains import CHAINS, Sweeps, incomplete
from glmmbin.likelihood.sweeps.louis import IncompleteLouis
from glmmbin.optimise import newton
from glmmbin.optimise.evaluation import Evaluation, NoisyEvaluation
from glmmbin.optimise.monte_carlo_error import REPLICATES, Draws, power_of_two

FEWEST_DRAWS = 2 * CHAINS  # an early and a late one from each chain
FIRST_CELLS, MAX_CELLS = 2e7, 1e9  # rows x draws of one evaluation: seconds, and minutes
MOST_DRAWS = 16_384, 65_536  # as a rule, and as a last resort
KEPT_CELLS = 3e7  # effects x draws that are held at once
WARM_UP = 6, 60  # the fewest and the most sweeps; between them, half as many as are kept
COVARIANCE_DRAWS = 256  # which leave a typical posterior sd within 1%
INTERVALS = 4  # of the temperatures
NEARBY = 0.02  # a move in any parameter, after which chains do best to go on from where they are
# The jobs that have random streams of their own. Chains that go on take the numbers after these.
DIFFERENCE_PROBES, FIRST_CHAINS, LLF_CHAINS, LLF_PROBES = range(4)


class _Ends(NamedTuple):
    """Where the last sample's chains stopped. On a huge table, new ones are slow to settle."""

    params: Array
    deviation: Array
    job: int


def _sample(deviations: list[Array]) -> Sample:
    """The draws of several sweeps, chain after chain."""
    draws = np.stack(deviations, axis=2).reshape(len(deviations[0]), -1)
    return Sample(draws, np.full((1, draws.shape[1]), 1 / draws.shape[1]))


def _drift(rounds: list[Derivatives]) -> Array:
    """How far the score moved between the chains' halves, beyond what their noise explains.

    Chains that have not forgotten their start show it here, and not in their spread.
    """
    scores = np.array([own.score + own.deviations for own in rounds])
    early, late = (half.mean(axis=0) for half in np.split(scores, 2))
    gap, variance = (late - early).mean(axis=0), (late - early).var(axis=0, ddof=1) / REPLICATES
    return np.asarray(np.sign(gap) * np.sqrt(np.maximum(gap**2 - 4 * variance, 0)))


class SweptLikelihood(SampledLikelihood):
    kind = Kind.SWEPT

    def __init__(self, design: Design, seed: int) -> None:
        super().__init__(design, seed)
        kind = Kind.LAPLACE if design.is_gaussian else Kind.EP
        self._ep = GaussianLikelihood(design, kind, precise=False, iterative=True)
        enough = 64 if design.is_gaussian else 256  # probes have no long tails
        first = power_of_two(np.clip(FIRST_CELLS / design.n_rows, FEWEST_DRAWS, enough))
        most, last = (power_of_two(np.clip(MAX_CELLS / design.n_rows, 256, n)) for n in MOST_DRAWS)
        self.draws = Draws(first, first, most, last)
        self._slow: Array | None = None  # the slow directions of the present Gaussian
        self._ends: _Ends | None = None

    def describe(self) -> tuple[str, str]:
        if self.design.is_gaussian:
            return "sweep", "conjugate gradients and a sampled determinant"
        return "sweep", "expectation propagation corrected by sweeps of the levels"

    @property
    def _gaussian(self) -> GaussianApproximation:
        found = self._ep.parts[0].gaussian
        assert found is not None
        return found

    def _chains(self, job: int, start: Array | None = None) -> Sweeps:
        """New chains, with a stream of their own for that `job`."""
        chains = Sweeps(self._gaussian, np.random.default_rng([self.seed, job]), self._slow, start)
        self._slow = chains.slow
        return chains

    def surrogate(self, params: Array, tolerance: float) -> Evaluation:
        self._slow = None
        return super().surrogate(params, tolerance)

    def refine(self, sensitivity: Array | None = None) -> Refinement:
        return Refinement()

    def replicate(self, params: Array, number: int) -> Evaluation:
        raise FitError(
            "that integrates over the fixed effects by importance sampling, which a crossed design "
            "of this size is too large for; fit by ML, or use Wald's intervals and tests"
        )

    def _determinant(self, draws: int) -> determinant.Replicates:
        gaussian, design = self._gaussian, self._gaussian.design
        scales = np.zeros(design.n_params)
        scales[design.theta] = gaussian.theta_scales()
        scales[design.phi] = design.is_gaussian  # its weights follow the residual sd

        def factor_at(step: Array) -> IterativeFactor:
            if not step.any():
                return incomplete(gaussian)
            params, weight = gaussian.params + step, gaussian.weight
            if step[design.phi].any():
                obs = design.observations(params)
                weight = -design.family.log_density(obs, gaussian.eta[:, None], 2)[2][:, 0]
            sites = Sites(weight, np.zeros(design.n_rows))
            return incomplete(GaussianApproximation(gaussian.layout, params, sites))

        return determinant.derivatives(
            factor_at, scales, draws // REPLICATES, [self.seed, DIFFERENCE_PROBES]
        )

    def _rounds(self, draws: int) -> Iterator[Sample]:
        """The draws in an even number of rounds, each of which fits in memory."""
        gaussian, kept, ends = self._gaussian, draws // CHAINS, self._ends
        if ends and np.abs(gaussian.params - ends.params).max(initial=0) < NEARBY:
            # They need a new stream, since their start has come of the last one.
            chains = self._chains(job := max(ends.job, LLF_PROBES) + 1, ends.deviation)
        else:
            chains = self._chains(job := FIRST_CHAINS)
        self._ends = _Ends(gaussian.params, chains.deviation, job)  # which they move in place
        each = min(power_of_two(KEPT_CELLS / gaussian.layout.size) // CHAINS, kept // 2)
        chains.advance(sweeps=int(np.clip(kept // 2, *WARM_UP)))
        for _ in range(kept // each):
            deviations = []
            for _ in range(each):
                chains.advance()
                deviations.append(chains.deviation.copy())
            yield _sample(deviations)

    def _by_sweeps(self, draws: int) -> tuple[Derivatives, Array]:
        """Louis's formula over the chains, as if the factor were complete; and their drift."""
        gaussian, rounds = self._gaussian, []
        formula = IncompleteLouis(gaussian, self._ep.parts[0].derivatives)
        held = power_of_two(KEPT_CELLS / gaussian.layout.size)
        latest: deque[Array] = deque()
        for sample in self._rounds(draws):
            rounds.append(formula.louis(sample))
            by_sweep = sample.deviation.reshape(gaussian.layout.size, CHAINS, -1)
            latest = deque([*latest, *np.moveaxis(by_sweep, 2, 0)], held // CHAINS)
        self._samples = {0: _sample(list(latest))}
        mean = Derivatives(*(np.mean(part, axis=0) for part in zip(*rounds, strict=True)))
        # Each round's variance is about its own mean, and so lacks that of the means.
        spread = np.array([own.score for own in rounds]) - mean.score
        information = mean.information - spread.T @ spread / len(rounds)
        return mean._replace(information=information), _drift(rounds)

    def _in_closed_form(self, params: Array) -> tuple[Derivatives, Array]:
        """The same for a normal response, where it has no noise."""
        information = newton.differenced_information(
            self.surrogate, params, self.surrogate(params, PRECISE), True, self.design.beta.stop
        )
        point = Evaluation(0.0, self.surrogate(params, PRECISE).score, information)
        if (penalty := self.design.penalty) is not None:
            point = point.penalised(-penalty, params)
        none = np.zeros((REPLICATES, *information.shape))
        self._samples = {0: Sample(np.empty((0, 0)), np.empty((0, 0)))}
        return Derivatives(point.score, point.information, none[:, 0], none), 0 * params

    def sample(self, params: Array, draws: int) -> NoisyEvaluation:
        draws, llf = max(draws, FEWEST_DRAWS), self._move(params) - self.design.log_prior(params)
        normal, pairs = self.design.is_gaussian, REPLICATES * (REPLICATES - 1)
        own, drift = self._in_closed_form(params) if normal else self._by_sweeps(draws)
        value, score, hessian = self._determinant(draws)
        deviations = own.deviations + score - score.mean(axis=0)
        point = NoisyEvaluation(
            llf + value.mean(),
            own.score + score.mean(axis=0),
            own.information - hessian.mean(axis=0),
            deviations.T @ deviations / pairs + np.outer(drift, drift),
            (own.information_deviations - hessian + hessian.mean(axis=0)) / np.sqrt(pairs),
        )
        return point.penalised(self.design.penalty, params)

    def _log_ratio(self, draws: int) -> tuple[float, float]:
        """The log of the Gaussian's mean of density / sites, and its sd, by path sampling."""
        chains = self._chains(LLF_CHAINS)
        nodes = tempering.clenshaw_curtis(INTERVALS)[0]
        kept, terms = max(draws // (CHAINS * len(nodes)), 2), []
        for temperature in nodes:
            chains.advance(temperature, int(np.clip(kept // 2, 2, 20)) if temperature else 0)
            for _ in range(kept):
                chains.advance(temperature)
                terms.append(chains.log_ratio_terms(temperature))
        values, controls = np.reshape(terms, (len(nodes), kept, 2, CHAINS)).transpose(2, 0, 3, 1)
        return tempering.path(values, controls)

    def llf(self, params: Array, effort: float = 0.0) -> tuple[float, float]:
        if not np.array_equal(params, self._ep.params):
            self._move(params)
        effort *= 4 if self.design.is_gaussian else 1  # a probe costs far less than a sweep
        gaussian, draws = self._gaussian, int(np.clip(effort / self.design.n_rows, 64, 8192))
        left_out = determinant.values(
            incomplete(gaussian), draws // REPLICATES, [self.seed, LLF_PROBES]
        )
        if self.design.is_gaussian:
            rough, sd = self._ep.surrogate(params, PRECISE).llf, 0.0
        else:
            ratio, sd = self._log_ratio(draws)
            rough = gaussian.log_volume + ratio + self.design.log_prior(params)
        return rough + left_out.mean(), float(
            np.hypot(sd, left_out.std(ddof=1) / left_out.size**0.5)
        )

    def posterior_draws(self, params: Array, count: int) -> list[Array]:
        self._move(params)
        gaussian, own = self._gaussian, self._gaussian.layout
        count = min(count, max(power_of_two(2 * KEPT_CELLS / own.size), FEWEST_DRAWS))
        rounds = self._rounds(max(power_of_two(2 * count - 1), FEWEST_DRAWS))
        u = np.hstack([sample.deviation for sample in rounds])[:, -count:] + gaussian.mean[:, None]
        return [np.stack([u[s] for s in own.spans[a]], axis=1) for a in self.design.term_columns]

    def _gaussian_effects(self) -> list[Effects]:
        """The Gaussian's moments, with the covariances of the complete factor."""
        gaussian, own = self._gaussian, self._gaussian.layout
        blocks, found = incomplete(gaussian).level_covariances(COVARIANCE_DRAWS), []
        for columns, mean in zip(self.design.term_columns, own.by_term(gaussian.mean), strict=True):
            k = next(k for k, g in enumerate(own.groupings) if columns.start in g.columns)
            start = own.groupings[k].columns.index(columns.start)
            within = slice(start, start + mean.shape[1])
            found.append(Effects(mean, blocks[k][:, within, within]))
        return found

    def _sampled_effects(self) -> tuple[list[Effects], FlatErrors]:
        if self._posterior is None:
            self._posterior = self._gaussian_effects(), FlatErrors()
            if not self.design.is_gaussian:
                self._posterior = sampled_effects(
                    self._gaussian, self._samples[0], self._posterior[0]
                )
        return self._posterior
