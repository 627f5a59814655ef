"""Intraclass correlations and R2, for one observation on a row drawn at random from the data.

On the latent scale they are Nakagawa and Schielzeth's. On the observed scale they come from the
law of total variance, with the means over the random effects by quadrature.
"""

import numpy as np
import pandas as pd

from glmmbin._arrays import Array
from glmmbin.errors import FitError
from glmmbin.families.base import Own
from glmmbin.formula import encoder
from glmmbin.inference import response
from glmmbin.inference.fit import Fit
from glmmbin.inference.prediction import Predictor

MOST_ROWS = 500  # for a double integral; beyond, rows at even quantiles of eta stand for all


class _Population:
    def __init__(self, fit: Fit) -> None:
        self.family, y, params = fit.design.family, fit.problem.y, fit.estimate.params
        rows = encoder.fitted_rows(fit.problem)
        predictor = Predictor(fit, rows, "marginal")
        self.eta, self.variance, self.own = predictor.linear(params)
        self.offset, self.weights = rows.offset, y[:, -1] * self.family.totals(y)[1]
        self.weights = self.weights / self.weights.sum()
        self.by_group: dict[str, Array] = {}
        for k, loadings in enumerate(predictor.loadings(params)):
            group = fit.problem.term_labels[k].group
            spread = (loadings**2).sum(axis=1) * predictor.posterior.unseen_variance(
                k, rows.terms[k], params
            )
            self.by_group[group] = self.by_group.get(group, 0) + spread

        def moments(eta: Array, own: Own) -> Array:
            mean, variance = self.family.moments(eta, own)
            return np.array([mean, mean**2, variance])

        self.mean, square, within = response.average(
            self.family, moments, self.eta, self.variance, self.own
        )
        self.random = float(self.weights @ (square - self.mean**2)) * bool(self.variance.any())
        self.residual = float(self.weights @ within)
        self.latent_random = float(self.weights @ self.variance)
        self.latent_residual = self.family.latent_variance(self.weights @ self.mean, self.own)
        if np.isinf(self.latent_residual):
            self.latent_residual = np.nan

    def spread(self, values: Array) -> float:
        return float(self.weights @ (values - self.weights @ values) ** 2)

    def shared(self, variance: Array) -> float:
        """The covariance of two observations whose effects have this much variance in common."""
        rows, weights = np.arange(len(self.eta)), self.weights
        if len(rows) > MOST_ROWS:
            order, middles = np.argsort(self.eta), (np.arange(MOST_ROWS) + 0.5) / MOST_ROWS
            rows, weights = (
                order[np.searchsorted(np.cumsum(weights[order]), middles)],
                0 * middles + 1 / MOST_ROWS,
            )
        own, rest = Own(self.own.values, self.own.log_scale[rows]), (self.variance - variance)[rows]
        nodes, mass = response.normal_rule(self.family, np.sqrt(variance.max()), own)
        means = np.array(
            [
                response.average(
                    self.family,
                    self._mean,
                    self.eta[rows] + np.sqrt(variance[rows]) * node,
                    rest,
                    own,
                )
                for node in nodes
            ]
        )
        return float(mass @ (means - mass @ means) ** 2 @ weights)

    def _mean(self, eta: Array, own: Own) -> Array:
        return self.family.moments(eta, own)[0]


def intraclass(fit: Fit) -> pd.DataFrame:
    """Given the covariates: for each grouping alone, and for all of them together."""
    if not fit.design.terms:
        raise FitError("the model has no random terms, so no intraclass correlation")
    whole = _Population(fit)
    groups = whole.by_group if len(whole.by_group) > 1 else {}
    rows = {g: (float(whole.weights @ v), whole.shared(v)) for g, v in groups.items()}
    rows["total" if groups else next(iter(whole.by_group))] = whole.latent_random, whole.random
    frame = pd.DataFrame.from_dict(rows, "index", columns=["latent", "observed"])
    return frame / [whole.latent_random + whole.latent_residual, whole.random + whole.residual]


def explained(fit: Fit) -> pd.DataFrame:
    """The share of the fixed effects (marginal), and of all the effects (conditional)."""
    whole = _Population(fit)
    parts = {
        "latent": (
            whole.spread(whole.eta - whole.offset),
            whole.latent_random,
            whole.latent_residual,
        ),
        "observed": (whole.spread(whole.mean), whole.random, whole.residual),
    }
    shares = {scale: np.cumsum(part)[:2] / sum(part) for scale, part in parts.items()}
    return pd.DataFrame(shares, ["marginal", "conditional"])
