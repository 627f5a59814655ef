"""Average marginal effects: the rows' mean slope in a covariate, or change with a factor."""

from typing import Any

import numpy as np
import pandas as pd

from glmmbin._arrays import Array
from glmmbin.errors import FitError
from glmmbin.families.predictors import AS_IT_IS
from glmmbin.formula.terms import Term
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.means import averages, slopes
from glmmbin.inference.prediction import grid, predict
from glmmbin.inference.prediction.predict import RowPredictor
from glmmbin.inference.prediction.target import Linear, Target
from glmmbin.inference.uncertainty.base import TESTED, normal_quantile
from glmmbin.specification import encoding
from glmmbin.specification.encoding import PredictionRows
from glmmbin.tables.levels import label

STEP = 1e-4  # in eta, for the derivative of the mean response


class _Effects:
    def __init__(self, fit: Fit, target: Target, kind: str, scale: str, alpha: float) -> None:
        self.target = target
        self.fit, self.scale, self.alpha, model = fit, scale, alpha, fit.model
        self.covariates = grid.Covariates(model, "typical" if kind == "typical" else "marginal")
        self.fitted = RowPredictor(fit, encoding.fitted_rows(model), kind, True, target)
        weights = model.y[:, -1] * model.spec.family.totals(model.y)[1]
        self.weights = weights / weights.sum()

    def _with(self, rows: PredictionRows) -> RowPredictor:
        """The predictor of other values of the covariates, in the fitted rows' groups."""
        pairs = zip(self.fitted.rows.terms, rows.terms, strict=False)
        return self.fitted.of(rows._replace(terms=[old._replace(z=new.z) for old, new in pairs]))

    def changes(self, name: str) -> dict[str, Array]:
        """The change from a factor's first level to each other, as (outcomes, `TESTED`) arrays."""
        fit, covariates, levels = self.fit, self.covariates, self.covariates.distinct(name)
        predictors = []
        graded = self.target.family.response_type.categorical and self.scale == "response"
        for k in range(len(levels)):
            column = levels[np.full(fit.model.nobs, k)]
            predictors.append(self._with(covariates.encode(covariates.columns | {name: column})))
            predict.warn_of_inestimable(predictors[-1].rows, "row")
        inverse = None if graded else averages.inverse_link(self.target.family, self.scale)

        def values(params: Array) -> Array:
            means = np.array([self.weights @ one.values(params, self.scale) for one in predictors])
            return self.target.family.to_link(means) if inverse else means

        found = (
            averages.of_probabilities(fit, self.target, values)
            if graded
            else averages.of_link(fit, self.target, values, inverse)
        )
        each = len(found.shown.estimate) // len(levels)
        found = found.only(np.repeat([one.rows.estimable.all() for one in predictors], each))
        names, base = [label(level) for level in grid.shown(levels)], np.arange(each)
        changes = {}
        for k in range(1, len(levels)):
            gap = found.link[k * each + base] - found.link[base]
            shown = found.differences(k * each + base, base, gap.critical(self.alpha))
            changes[f"{names[k]} - {names[0]}"] = np.column_stack([shown, gap.statistic, gap.p])
        return changes

    def slope(self, name: str) -> Array:
        """The mean slope in a covariate, as such an array."""
        fit, at = self.fit, self.fitted
        if name in self.covariates.stepped:
            raise slopes.in_steps(name)
        change = slopes.rows(fit.model, self.covariates.kind, name, name == self.covariates.offset)
        moving = self._with(change)
        if not change.estimable.all():
            predict.warn_of_inestimable(change, "row")

        def mean(params: Array) -> Array:
            slopes = at.slopes(moving, params)
            if self.target.family.is_gaussian or (self.scale == "link" and at.kind != "marginal"):
                return self.weights @ self.target.linked(slopes)
            here = at.linear(params)
            unit = 1 if np.isinf(fit.design.family.lowest_eta) else fit.design.eta_scale
            sizes = (
                np.abs(slopes.eta) / unit
                + np.abs(slopes.extra).sum(axis=1)
                + np.abs(slopes.joint).sum(axis=1)
                / np.clip(np.abs(here.joint).sum(axis=1), 1e-300, unit**2)
            )
            step = STEP / np.maximum(sizes, 1e-300 + 1e-6 * sizes.mean())
            sides = [
                Linear(
                    *(value + (h * slope.T).T for value, slope in zip(here, slopes, strict=True))
                )
                for h in (step, -step)
            ]
            above, below = (at.on_scale(side, self.scale) for side in sides)
            return self.weights / (2 * step) @ (above - below)

        table = averages.estimated(fit, self.target, mean).table(None, self.alpha).to_numpy()
        return table if change.estimable.all() else table * np.nan


def _terms(target: Target, scale: str) -> list[Term]:
    """The fixed terms that move the target's location. A dispersion's or a scale's do not."""
    spec = target.model.spec
    if target.predictor:
        return list(spec.terms_of(spec.family.predictors[target.predictor]).terms)
    others = [p for p in target.family.predictors if scale != "link" and p.display == AS_IT_IS]
    return [*spec.fixed.terms, *(term for p in others for term in spec.terms_of(p).terms)]


def marginal_effects(
    fit: Fit, target: Target, variables: Any, kind: str, scale: str, alpha: float
) -> pd.DataFrame:
    """A row for each covariate's slope, and for each factor's change from its first level."""
    predict.check_options(target, kind, scale, ("conditional", "typical", "marginal"))
    normal_quantile(alpha)
    found = _Effects(fit, target, kind, scale, alpha)
    covariates, effects = found.covariates, dict[tuple[str, str], Array]()
    everything = [name for term in _terms(target, scale) for name in covariates.within(term)]
    for name in covariates.resolve(everything if variables is None else variables, "variables"):
        if covariates.is_discrete(name):
            effects |= {(name, contrast): row for contrast, row in found.changes(name).items()}
        else:
            effects[name, "slope"] = found.slope(name)
    if not effects:
        raise FitError("the model has no fixed terms whose effects could be averaged")
    keys, stacked = list(effects), np.vstack(list(effects.values()))
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "contrast"])
    if outcomes := target.outcomes(scale):
        triples = [(*key, category) for key in keys for category in outcomes]
        index = pd.MultiIndex.from_tuples(triples, names=[*index.names, "category"])
    return pd.DataFrame(stacked, index, TESTED)
