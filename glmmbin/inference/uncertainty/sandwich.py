"""The sandwich covariance of independent clusters' scores (Liang and Zeger 1986).

A cluster draws the fit toward itself, which shrinks its score. So each score is divided by one less
the cluster's leverage (Mancl and DeRouen 2001), and with G clusters the sum is multiplied by
(G - 1) / G: a jackknife of one step. Under sampling weights every leverage is taken as 1 / G, as
survey packages do. Tests have G degrees of freedom, less one for each fixed effect that does not
vary within clusters.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmbin._arrays import Array, Index, summing
from glmmbin.design import Design, variance_components
from glmmbin.design.nesting import components
from glmmbin.errors import DataError, FitError, count, suggest
from glmmbin.estimators.estimate import Estimate
from glmmbin.inference.uncertainty.base import Degrees, Uncertainty
from glmmbin.likelihood.base import refined
from glmmbin.likelihood.choose import by_integration, choose, gaussian_posterior
from glmmbin.optimise import boundary, newton
from glmmbin.specification import Model
from glmmbin.tables import Factor, columns

UNNAMED = "(cluster)"  # the column that holds an array given as `cluster`
FEW_CLUSTERS = 30
MOST_LEVERAGE = 0.75  # as in Fay and Graubard (2001): a cluster may be all that informs an effect
MAX_CELLS = 5e7  # clusters x fixed effects squared, beyond which the leverages count as equal
DRAWS = 2048  # for a cluster whose score is sampled: its error is then 1% of the scores' sd


@dataclass(frozen=True, eq=False)
class ClusterDegrees(Degrees):
    value: float
    model_based: Degrees | None = None  # a rule that may give fewer

    @property
    def name(self) -> str:
        own = f"{count(int(self.value), 'degree')} of freedom"
        return f"{self.model_based.name}, up to {self.value:g}" if self.model_based else own

    def each(self, gradient: Array, added_variance: Any) -> Array:
        most = np.full(gradient.shape[:-1], self.value)
        if not self.model_based:
            return most
        return np.minimum(most, self.model_based.each(gradient, added_variance))

    def joint(self, gradient: Array) -> tuple[float, float]:
        """Hotelling's, since the whole covariance is estimated (Korn and Graubard 1990)."""
        df = self.value - len(gradient) + 1
        fewer = self.model_based.joint(gradient)[0] if self.model_based else np.inf
        return min(df, fewer), df / self.value


def with_cluster(model: Model, given: Any) -> tuple[Model, str | None]:
    """The model with the column of `cluster=` among its own, and that column's name."""
    frame, rows = model.spec.frame, np.arange(model.nobs)
    if given is None:
        return model, None
    if isinstance(given, str):
        if given not in frame.table.names:
            hint = suggest(given, frame.table.names)
            raise DataError(f"cluster: the fit's data have no column {given!r}; {hint}")
        name, values = given, frame.table.series(given)
    elif np.ndim(given) == 1 and len(given) == model.nobs + frame.n_missing + frame.n_empty:
        name, values = UNNAMED, pd.Series(given).iloc[frame.rows]
    else:
        raise DataError("cluster must be a column's name, or a label for each row of the data")
    if (gaps := columns.is_missing(values)).any():
        raise DataError(
            f"cluster has {count(int(gaps.sum()), 'missing value')} (first: "
            f"{frame.table.where(gaps.argmax())}); fill them in, or leave those rows out"
        )
    column = frame.table.column(name, rows) if name != UNNAMED else columns.convert(values, name)
    frame = replace(frame, table=frame.table.keep(rows, {name: column}))
    return replace(model, spec=replace(model.spec, frame=frame)), name


def clusters(model: Model, name: str | None) -> Index:
    """The cluster of each of the design's rows; an error unless they are independent."""
    design, table = model.design, model.spec.frame.table
    if name is None:
        codes = components(design) if design.terms else model.source_rows
        outermost = min((term.blocks.max() for term in design.terms), default=codes.max())
        if not codes.max() or codes.max() < outermost:
            raise FitError(
                "robust errors need independent clusters, and crossed groupings or a field tie "
                "these rows together; give a cluster= whose levels hold whole groups, or use "
                'cov_type="model"'
            )
        return codes
    codes = Factor.of(table.converted[name]).used().codes[model.source_rows]
    for term, labels in zip(design.terms, model.term_labels, strict=True):
        first = np.unique(term.blocks, return_index=True)[1][term.blocks]
        if (split := codes != codes[first]).any():
            rows = model.source_rows[[first[split.argmax()], split.argmax()]]
            raise DataError(
                f"cluster={name!r} splits the grouping {labels.group!r}: "
                f"{' and '.join(map(table.where, rows))} share its random effects, and lie in "
                "different clusters; give a column whose levels hold whole groups, or leave it out"
            )
    if not codes.max():
        raise DataError(f"cluster={name!r} has only one level; give a column that has many")
    return codes


def _scores(design: Design, estimate: Estimate, codes: Index, seed: int) -> Array:
    """The (clusters, parameters) scores at the estimates."""
    params, kind = estimate.params, None if estimate.exact else estimate.likelihood
    # Quadrature has each cluster's score, which the closed form for normal responses has not.
    by_nodes = design.terms and kind is None
    likelihood = by_integration(design, seed) if by_nodes else choose(design, seed, kind)
    if not likelihood.quasi:
        refined(likelihood, params)
    if found := likelihood.unit_scores(params):
        scores, rows = found
        return summing(codes[rows // len(design.random_predictors)], codes.max() + 1) @ scores
    each = []
    for number, rows in enumerate(pd.Series(codes).groupby(codes).indices.values()):
        own = choose(design.take(rows), seed + number, kind)
        each.append((own.sample(params, DRAWS) if own.draws else refined(own, params)[0]).score)
    return np.array(each)


def _informations(design: Design, estimate: Estimate, codes: Index) -> Array:
    """Each cluster's X' inv(V) X, in the linear mixed model that approximates the fit."""
    params, pieces = estimate.params, []
    if design.terms:
        posterior, width = (
            gaussian_posterior(design, estimate.likelihood),
            len(design.random_predictors),
        )
        posterior.surrogate(design.linear_params(params), 0.01)
        for part in posterior.parts:
            assert part.gaussian is not None
            x, own = part.layout.design.x, codes[part.layout.rows // width]
            pieces.append((own, x, part.gaussian.absorb(part.gaussian.weigh(x))[1]))
    else:
        at = design.observations(params), design.fixed_part(params)[:, None]
        pieces.append(
            (codes, design.x, design.x * np.maximum(-design.family.log_density(*at, 2)[2], 0))
        )
    own, x, weighted = map(np.concatenate, zip(*pieces, strict=True))
    sums = summing(own, codes.max() + 1)
    return np.stack([sums @ (column[:, None] * weighted) for column in x.T], axis=1)


def _unshrunk(scores: Array, informations: Array, repeats: Array) -> Array:
    """The (clusters, fixed effects) scores, each over one less its matrix of leverages."""
    root = np.linalg.inv(np.linalg.cholesky(newton.invert(informations.sum(axis=0))))
    back = np.linalg.inv(root)
    leverages, axes = np.linalg.eigh(back.T @ informations @ back / repeats[:, None, None])
    along = np.einsum("gab,ga->gb", axes, scores @ back) / (1 - leverages.clip(0, MOST_LEVERAGE))
    return np.einsum("gab,gb->ga", axes, along) @ root


def _between(design: Design, codes: Index) -> int:
    """The number of fixed effects that do not vary within clusters; at least the intercept."""
    x = design.x_with_intercept
    within = x - x[np.unique(codes, return_index=True)[1]][codes]
    squares = np.linalg.eigvalsh(within.T @ within)
    return max(int((squares < 1e-12 * design.n_rows * design.eta_scale**2).sum()), 1)


def sandwich(model: Model, estimate: Estimate, name: str | None, seed: int) -> Uncertainty:
    design, codes, bread = model.design, clusters(model, name), estimate.covariance
    scores = _scores(design, estimate, codes, seed)
    repeats: Array = np.ones(len(scores))
    if name is None and not design.terms and not model.spec.frame.is_sample:
        repeats = model.y[:, -1]  # each of a row's repeats is then a cluster
    n = float(repeats.sum())
    scores = scores / repeats[:, None] - scores.sum(axis=0) / n  # under REML they sum to more
    adjusted, size = scores * n / (n - 1), design.beta.stop
    if size and not model.spec.frame.is_sample and len(scores) * size**2 < MAX_CELLS:
        own = _informations(design, estimate, codes)
        adjusted[:, : own.shape[1]] = _unshrunk(scores[:, : own.shape[1]], own, repeats)
    covariance = (n - 1) / n * bread @ (adjusted.T * repeats) @ adjusted @ bread
    # On a boundary every score is zero, which is no sign of precision.
    edge = boundary.pinned(design, estimate.params)
    edge[design.phi] |= variance_components.vanished(design, bread)
    covariance[edge], covariance[:, edge] = 0, 0
    covariance[np.ix_(edge, edge)] = bread[np.ix_(edge, edge)]
    if (df := n - _between(design, codes)) < 1:
        raise FitError(
            f"the fixed effects tell the {n:g} clusters apart, which leaves nothing for robust "
            'errors to measure; use cov_type="model"'
        )
    what = "clusters" if name or design.terms else "rows"
    of = f" of {name}" if name not in (None, UNNAMED) else ""
    errors = f"Standard errors are robust, from {n:,.0f} {what}{of}."
    if n < FEW_CLUSTERS:
        errors += " With so few they are imprecise."
    return Uncertainty(covariance, ClusterDegrees(df), errors)
