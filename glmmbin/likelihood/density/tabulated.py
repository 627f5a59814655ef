"""Log-densities from tables, which cost a few nanoseconds whatever the family and the link.

Rows of one *kind* have the same response and the same extra predictors, and so the same function
of eta, but for their weights. In a large table of trials, grades or counts most rows are of a few
kinds. Each of those gets a table of quintic pieces, made from the family's own values and
derivatives. Any other row is left to the family, and so is one that meets a piece which is not
accurate, or lies beyond the last.
"""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from glmmbin._arrays import Array, Index
from glmmbin.design import Design
from glmmbin.design.aggregate import row_hashes
from glmmbin.families import Family
from glmmbin.families.base import IMPOSSIBLE, ExtraDerivatives
from glmmbin.likelihood.density.direct import Density

REACH, PER_UNIT = 40, 8  # the tables cover an eta this far from zero, with so many pieces to a unit
KNOTS = np.arange(-REACH * PER_UNIT, REACH * PER_UNIT + 1) / PER_UNIT
TOLERANCE = 1e-7  # of a piece, relative to 1 + |log-density|; most are right to 1e-10
FEWEST_ROWS, MOST_KINDS = 60, 256  # of a kind that repays its table; of tables that fit the cache
SAMPLE = 20_000  # rows, among which the kinds are counted
SLOTS = 1 << 14  # of the index from a hash to a kind. Of two in one slot, the rarer has no table

# From the value and two derivatives at each end of [0, 1], the coefficients of a quintic.
_HERMITE = np.array(
    [
        [1, 0, 0, -10, 15, -6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 10, -15, 6],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0, 0.5, -1, 0.5],
    ]
)


def _pieces(*derivatives: Array) -> Array:
    """The (1 + kinds, 2 + pieces, 6) coefficients, with NaN for no kind and beyond both ends.

    The arguments are (kinds, knots) values and derivatives. Differences supply any that is missing.
    """
    scaled = [values / PER_UNIT**k for k, values in enumerate(derivatives)]
    while len(scaled) < 3:
        rough = np.gradient(scaled[-1], axis=1)
        rough[:, 1:-1] -= np.diff(rough, 2, axis=1) / 6  # the leading term of its error
        scaled.append(rough)
    ends = np.stack([a[:, :-1] for a in scaled] + [a[:, 1:] for a in scaled], axis=-1)
    found = np.full((1 + len(ends), 2 + ends.shape[1], 6), np.nan)
    found[1:, 1:-1] = ends @ _HERMITE
    return found


class TabulatedDensity(Density):
    def __init__(self, family: Family, kinds: Array, weight_column: int) -> None:
        """`kinds` has the `obs` of one row of each, the commonest first."""
        from glmmbin.likelihood.density import interpolation

        super().__init__(family)
        self._loops, self._weight_column, self._kinds = interpolation, weight_column, kinds.copy()
        self._kinds[:, weight_column] = 1
        self._knots = np.tile(KNOTS, (len(kinds), 1))
        self._index = interpolation.index(self._kinds, weight_column, SLOTS)
        self._pieces = pieces = _pieces(*family.log_density(self._kinds, self._knots, 2))
        # The leading coefficient's jump measures the sixth derivative, and so the error.
        jumps = np.abs(np.diff(pieces[1:, 1:-1, 5], axis=1)) / 384
        error = np.maximum(jumps[:, 1:], jumps[:, :-1])
        inner = pieces[1:, 2:-2]
        size = np.abs(inner[:, :, 0])
        inner[~(error <= TOLERANCE * (1 + size)) | (size > -IMPOSSIBLE / 2)] = np.nan
        pieces[:, [1, -2]] = np.nan

    @cached_property
    def _extra_pieces(self) -> tuple[list[Array], dict[tuple[int, int], Array]]:
        """The tables of the first derivatives in the extra predictors, and of the second."""
        first, cross, second = self.family.extra_derivatives(self._kinds, self._knots)
        lost = 0 * self._pieces[:, :, :1]  # where the density is rough, so are these
        pairs = combinations_with_replacement(range(len(first)), 2)
        return (
            [_pieces(*pair) + lost for pair in zip(first, cross, strict=True)],
            {(a, b): _pieces(second[a, b]) + lost for a, b in pairs},
        )

    def _classified(self, obs: Array) -> tuple[Index, Array]:
        """Each row's kind, or 0; and its weight."""
        obs = np.ascontiguousarray(obs, float)
        return self._loops.classify(obs, self._weight_column, *self._index)

    def log_density(self, obs: Array, eta: Array, order: int) -> list[Array]:
        found, missed = np.empty((order + 1, *eta.shape)), np.zeros(len(eta), bool)
        self._loops.read(self._pieces, *self._classified(obs), eta, None, found, missed)
        if missed.any():
            found[:, missed] = super().log_density(obs[missed], eta[missed], order)
        return list(found)

    def extra_derivatives(self, obs: Array, eta: Array, order: int = 2) -> ExtraDerivatives:
        size = obs.shape[1] - self._weight_column - 1
        if not size:
            return ExtraDerivatives.none(eta)
        (firsts, seconds), rows = self._extra_pieces, self._classified(obs)
        first, missed = np.empty((size, order, *eta.shape)), np.zeros(len(eta), bool)
        second = np.empty((size, size, *eta.shape) if order > 1 else 0)
        for pieces, out in zip(firsts, first, strict=True):
            self._loops.read(pieces, *rows, eta, None, out, missed)
        for (a, b), pieces in seconds.items() if order > 1 else ():
            self._loops.read(pieces, *rows, eta, None, second[a, b, None], missed)
            if a != b:
                second[b, a] = second[a, b]
        found = ExtraDerivatives(first[:, 0], first[:, -1], second)
        if missed.any():
            direct = super().extra_derivatives(obs[missed], eta[missed])
            for own, values in zip(found[: 3 if order > 1 else 1], direct, strict=False):
                own[..., missed, :] = values
        return found

    def residual(
        self, obs: Array, eta: Array, deviation: Array, slope: Array, weight: Array, order: int
    ) -> list[Array]:
        found, missed = np.empty((order + 1, *deviation.shape)), np.zeros(len(eta), bool)
        sites = np.array([eta, slope, weight], float)
        self._loops.read(self._pieces, *self._classified(obs), deviation, sites, found, missed)
        if missed.any():
            own = deviation[missed].astype(float), slope[missed], weight[missed]
            found[:, missed] = super().residual(obs[missed], eta[missed], *own, order)
        return list(found)

    def force(self, obs: Array, eta: Array, deviation: Array, slope: Array, weight: Array) -> Array:
        return self.residual(obs, eta, deviation, slope, weight, 1)[1]


class Densities:
    """A design's `Density` at any parameters: from tables, if `large` and most rows have one."""

    def __init__(self, design: Design, large: bool) -> None:
        self.design, self.large = design, large
        self._last: tuple[bytes | None, Density] = None, Density(design.family)

    @cached_property
    def _examples(self) -> Design | None:
        """One row of each common kind."""
        design = self.design
        if design.family.width > 1 or design.family.is_gaussian:
            return None
        sample = np.arange(0, design.n_rows, 1 + 2 * (design.n_rows // (2 * SAMPLE)))
        blocks = [design.y[sample, :-1], *design.extra[:, sample]]
        blocks += [] if design.extra_offset is None else [design.extra_offset[sample]]
        hashes = row_hashes(len(sample), blocks)
        _, first, counts = np.unique(hashes, return_index=True, return_counts=True)
        order = np.argsort(-counts, kind="stable")[:MOST_KINDS]
        order = order[counts[order] >= max(FEWEST_ROWS * len(sample) / design.n_rows, 2)]
        if counts[order].sum() < len(sample) / 2:
            return None
        return design.without_random_terms().take(sample[first[order]])

    def at(self, params: Array) -> Density:
        if not self.large or not (examples := self._examples):
            return Density(self.design.family)
        key, found = self._last
        if key != (phi := params[examples.phi].tobytes()):
            kinds = examples.observations(params)
            found = TabulatedDensity(examples.family, kinds, examples.y.shape[1] - 1)
            self._last = phi, found
        return found
