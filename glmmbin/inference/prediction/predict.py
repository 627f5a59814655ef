"""Predictions given a group's data, at an effect of zero, or averaged over the population."""

from collections.abc import Callable, Iterator
from copy import copy
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from glmmbin._arrays import Array
from glmmbin.errors import DesignWarning, FitError, count, warn
from glmmbin.estimators.options import one_of
from glmmbin.families import Family
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.prediction import response_scale
from glmmbin.inference.prediction.random_effects import Posterior
from glmmbin.specification.encoding import PredictionRows

STEP = 1e-5  # of a central difference: near the cube root of the rounding error


class Linear(NamedTuple):
    eta: Array
    variance: Array  # of the part of the random effects that is averaged over
    extra: Array


class _Known(NamedTuple):
    """One term's u for each row, as a linear function of the change in the parameters."""

    mean: Array  # (n, effects, 1 + parameters): the value, then its slopes
    variance: Array  # (n, 1 + parameters)


def check_options(fit: Fit, kind: str, scale: str, kinds: tuple[str, ...]) -> None:
    one_of(*kinds)("kind", kind)
    one_of("response", "link")("scale", scale)
    if fit.design.family.response_type.categorical and (kind, scale) == ("marginal", "link"):
        raise FitError(
            "an ordinal model's population average has no single value on the link scale; use "
            'scale="response", or kind="typical"'
        )


def jacobian(fit: Fit, function: Callable[[Array], Array]) -> Array:
    """A prediction's derivatives at the estimates; the last axis runs over the parameters."""
    params, design, step = fit.estimate.params, fit.design, STEP
    if (
        design.family.is_gaussian
    ):  # any step is exact, and a response far from zero needs a long one
        step *= max(np.abs(design.y[:, 0]).max() / design.eta_scale, 1)
    slopes = [function(params + h) - function(params - h) for h in step * np.eye(len(params))]
    if not slopes:
        return np.empty((*function(params).shape, 0))
    return np.stack(slopes, axis=-1) / (2 * step)


class RowPredictor:
    """The rows' linear predictor near the estimates; only with `errors` does u move with them."""

    def __init__(self, fit: Fit, rows: PredictionRows, kind: str, errors: bool = False) -> None:
        self.fit, self.rows, self.kind, self.posterior = fit, rows, kind, Posterior(fit)
        conditional = range(len(rows.terms) if kind == "conditional" else 0)
        self._known = [self._linearised(k, errors) for k in conditional]

    def _linearised(self, k: int, errors: bool) -> _Known:
        posterior, rows, params = self.posterior, self.rows.terms[k], self.fit.estimate.params
        values = self.fit.estimate.effects[k].mean[:, :, None]
        moving = np.concatenate([values, posterior.movement(k)], axis=2) if errors else values
        mean, left = posterior.krige(k, rows, moving, params)
        variance = np.zeros((len(left), mean.shape[2]))
        variance[:, 0] = left
        for j in range(len(params) if errors else 0)[
            self.fit.design.term_rho[k]
        ]:  # kriging's weights move
            step = 1e-3 * np.eye(len(params))[j]
            up, down = (posterior.krige(k, rows, values, params + s) for s in (step, -step))
            mean[:, :, 1 + j] += (up[0] - down[0])[:, :, 0] / 2e-3
            variance[:, 1 + j] = (up[1] - down[1]) / 2e-3
        return _Known(mean, variance)

    def of(self, rows: PredictionRows) -> "RowPredictor":
        """The predictor of other rows that lie in the same groups."""
        other = copy(self)
        other.rows = rows
        return other

    def loadings(self, params: Array) -> list[Array]:
        factors = self.fit.design.factors(params)
        return [rows.z @ factor for rows, factor in zip(self.rows.terms, factors, strict=False)]

    def linear(self, params: Array) -> Linear:
        eta, extra = response_scale.fixed_parts(self.fit.model, params, self.rows)
        variance = np.zeros(len(eta))
        for loadings, mean, left in self._effects(params):
            eta = eta + np.einsum("na,na->n", loadings, mean)
            variance += (loadings**2).sum(axis=1) * left
        return Linear(eta, variance, extra)

    def variance_slope(self, moving: "RowPredictor", params: Array) -> Array:
        """The derivative of `linear`'s variance, given a predictor of the rows' derivatives."""
        pairs = zip(self._effects(params), moving.loadings(params), strict=False)
        slopes = (2 * np.einsum("na,na->n", own, other) * left for (own, _, left), other in pairs)
        return sum(slopes, np.zeros(len(self.rows.offset)))

    def _effects(self, params: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Each term's loadings, and the mean and the variance of each row's u."""
        change = np.append(1, params - self.fit.estimate.params)
        for k, loadings in enumerate(self.loadings(params) if self.kind != "typical" else ()):
            if self._known:
                mean, left = (part @ change[: part.shape[-1]] for part in self._known[k])
            else:
                mean = np.zeros(loadings.shape)
                left = self.posterior.unseen_variance(k, self.rows.terms[k], params)
            yield loadings, mean, np.maximum(left, 0)

    def on_scale(self, linear: Linear, scale: str) -> Array:
        """The (n, outcomes) predictions on that scale."""
        family = self.fit.design.family
        if scale == "link" and self.kind != "marginal":
            return linear.eta[:, None]
        mean = response_scale.expected(family, *linear)
        return mean if scale == "response" else family.to_link(mean)

    def values(self, params: Array, scale: str) -> Array:
        return self.on_scale(self.linear(params), scale)


def probability_limits(estimate: Array, se: Array, z: Array) -> tuple[Array, Array]:
    """An interval that is made on the logit scale, and so lies within 0 and 1."""
    half = z * se / np.maximum(estimate * (1 - estimate), 1e-300)
    return expit(logit(estimate) - half), expit(logit(estimate) + half)


def _spread(family: Family, eta: Array, variance: Array, extra: Array) -> Array:
    """The (rows, outcomes) variance of the mean response, when eta has that variance."""
    mean, square = (
        response_scale.average(family, f, eta, variance, extra).T
        for f in (family.expected, lambda *at: family.expected(*at) ** 2)
    )
    return np.maximum(square - mean**2, 0)


def _with_errors(predictor: RowPredictor, scale: str, alpha: float) -> list[Array]:
    """The predictions, their standard errors and their two limits: each (rows, outcomes)."""
    fit, family, params = predictor.fit, predictor.fit.design.family, predictor.fit.estimate.params
    linear = predictor.linear(params)
    estimate, unknown = predictor.on_scale(linear, scale), np.zeros(len(linear.eta))
    following: Array = np.eye(len(params))
    if predictor.kind == "conditional":  # what is predicted is the group's own value
        following, loadings = predictor.posterior.following(), predictor.loadings(params)
        unknown = linear.variance + predictor.posterior.variance(predictor.rows.terms, loadings)
    if family.response_type.categorical and scale == "response":
        slopes = jacobian(fit, lambda p: predictor.values(p, scale))
        found = fit.uncertainty.of(
            estimate, slopes, _spread(family, linear.eta, unknown, linear.extra)
        )
        return [estimate, found.se, *probability_limits(estimate, found.se, found.critical(alpha))]
    slopes = jacobian(fit, lambda p: predictor.values(p, "link")) @ following
    link = fit.uncertainty.of(predictor.on_scale(linear, "link"), slopes, unknown[:, None])
    if scale == "link" or family.is_gaussian:
        return [estimate, link.se, *link.limits(alpha)]
    if unknown.any():  # too wide a spread for the delta method
        se = np.sqrt(_spread(family, link.estimate[:, 0], link.se[:, 0] ** 2, linear.extra))
    else:
        se = link.se * slope_of(family.inverse_link, link.estimate)
    return [estimate, se, *map(family.inverse_link, link.limits(alpha))]


def slope_of(inverse: Callable[[Array], Array], eta: Array) -> Array:
    """The derivative of an inverse link."""
    return (inverse(eta + 1e-4) - inverse(eta - 1e-4)) / 2e-4


def _level(interval: Any) -> float | None:
    if interval is None or isinstance(interval, bool | np.bool_):
        return 0.95 if interval else None
    if isinstance(interval, str) and interval == "confidence":
        return 0.95
    if not isinstance(interval, Real) or not 0 < float(interval) < 1:
        raise FitError(f"interval must be True, False or a level such as 0.95, not {interval!r}")
    return float(interval)


def warn_of_inestimable(rows: PredictionRows, what: str) -> None:
    if lost := int((~rows.estimable & np.isfinite(rows.offset)).sum()):
        warn(
            DesignWarning(
                f"{count(lost, what)} cannot be estimated and will be NaN: the data lack that "
                "combination of the fixed terms; leave it out, or drop the interaction"
            )
        )


def predict(
    fit: Fit, rows: PredictionRows, kind: str, scale: str, interval: Any
) -> pd.Series | pd.DataFrame:
    level = _level(interval)
    predictor = RowPredictor(fit, rows, kind, errors=level is not None)
    if level is None:
        found = [predictor.values(fit.estimate.params, scale)]
    else:
        found = _with_errors(predictor, scale, 1 - level)
    warn_of_inestimable(rows, "row")
    values = np.full((len(rows.index), len(found) * found[0].shape[1]), np.nan)
    values[rows.present[rows.estimable]] = np.hstack(found)[rows.estimable]
    names = ["estimate", "se", "lower", "upper"]
    if fit.design.family.response_type.categorical and scale == "response":
        categories = pd.Index(fit.model.categories, name="category")
        columns = pd.MultiIndex.from_product([names, categories]) if level else categories
        return pd.DataFrame(values, rows.index, columns)
    return pd.DataFrame(values, rows.index, names) if level else pd.Series(values[:, 0], rows.index)
