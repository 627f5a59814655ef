"""Predictions given a group's data, at an effect of zero, or averaged over the population."""

from collections.abc import Callable, Iterator
from copy import copy
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from glmmbin._arrays import Array, Mask
from glmmbin.errors import DesignWarning, FitError, count, warn
from glmmbin.estimators.options import one_of
from glmmbin.families import Family
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.prediction import response_scale
from glmmbin.inference.prediction.random_effects import Posterior
from glmmbin.inference.prediction.target import Linear, Target
from glmmbin.specification.encoding import PredictionRows

STEP = 1e-5  # of a central difference: near the cube root of the rounding error


class _Known(NamedTuple):
    """One term's u for each row, as a linear function of the change in the parameters."""

    mean: Array  # (n, effects, 1 + parameters): the value, then its slopes
    variance: Array  # (n, 1 + parameters)


def check_options(target: Target, kind: str, scale: str, kinds: tuple[str, ...]) -> None:
    one_of(*kinds)("kind", kind)
    target.check(kind, scale)


def jacobian(target: Target, params: Array, function: Callable[[Array], Array]) -> Array:
    """A prediction's derivatives at the estimates; the last axis runs over the parameters."""
    design, step = target.model.design, STEP
    if (
        target.family.is_gaussian
    ):  # any step is exact, and a response far from zero needs a long one
        step *= max(np.abs(design.y[:, 0]).max() / design.eta_scale, 1)
    slopes = [function(params + h) - function(params - h) for h in step * np.eye(len(params))]
    if not slopes:
        return np.empty((*function(params).shape, 0))
    return np.stack(slopes, axis=-1) / (2 * step)


class RowPredictor:
    """The rows' linear predictor near the estimates; only with `errors` does u move with them."""

    def __init__(
        self,
        fit: Fit,
        rows: PredictionRows,
        kind: str,
        errors: bool = False,
        target: Target | None = None,
    ) -> None:
        self.fit, self.rows, self.kind, self.posterior = fit, rows, kind, Posterior(fit)
        self.target = target or Target.of(fit.model)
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

    def loadings(self, params: Array, predictor: int = 0) -> list[Array]:
        """What a unit of each term's u adds to one of the rows' predictors."""
        design = self.fit.design
        each = zip(self.rows.terms, design.terms, design.factors(params), strict=False)
        return [rows.z @ (term.share(predictor) @ factor) for rows, term, factor in each]

    def all_loadings(self, params: Array) -> list[Array]:
        """Each term's (random predictors, rows, effects) loadings."""
        each = [self.loadings(params, k) for k in self.fit.design.random_predictors]
        return [np.array(own) for own in zip(*each, strict=True)]

    def linear(self, params: Array) -> Linear:
        values = np.column_stack(response_scale.fixed_parts(self.fit.model, params, self.rows))
        random = self.fit.design.random_predictors
        joint = np.zeros((len(values), len(random), len(random)))
        for loadings, mean, left in self._effects(params):
            values[:, random] += np.einsum("kna,na->nk", loadings, mean)
            joint += np.einsum("jna,kna->njk", loadings, loadings) * left[:, None, None]
        return Linear(values[:, 0], joint[:, 0, 0], values[:, 1:], joint.reshape(len(values), -1))

    def slopes(self, moving: "RowPredictor", params: Array) -> Linear:
        """The derivative of `linear`, given a predictor of the rows' derivatives."""
        found, size = moving.linear(params), len(self.fit.design.random_predictors)
        joint = np.zeros((len(found.eta), size, size))
        for (own, _, left), other in zip(
            self._effects(params), moving.all_loadings(params), strict=False
        ):
            joint += np.einsum("jna,kna->njk", own, other) * left[:, None, None]
        joint = joint + joint.swapaxes(1, 2)
        return found._replace(variance=joint[:, 0, 0], joint=joint.reshape(len(joint), -1))

    def _effects(self, params: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Each term's loadings, and the mean and the variance of each row's u."""
        change = np.append(1, params - self.fit.estimate.params)
        for k, loadings in enumerate(self.all_loadings(params) if self.kind != "typical" else ()):
            if self._known:
                mean, left = (part @ change[: part.shape[-1]] for part in self._known[k])
            else:
                mean = np.zeros(loadings.shape[1:])
                left = self.posterior.unseen_variance(k, self.rows.terms[k], params)
            yield loadings, mean, np.maximum(left, 0)

    def on_scale(self, linear: Linear, scale: str) -> Array:
        """The (n, outcomes) predictions on that scale."""
        return self.target.on_scale(linear, scale, self.kind)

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


def _linearised_errors(predictor: RowPredictor, scale: str, alpha: float) -> list[Array]:
    """The errors and limits of a value of several predictors, by the delta method on its link."""
    fit, target, params = predictor.fit, predictor.target, predictor.fit.estimate.params
    to_link: Callable[[Array], Array] = target.family.to_link
    back: Callable[[Array], Array] = target.family.inverse_link
    if scale == "link":
        to_link = back = np.copy
    elif scale == "response" and target.outcomes(scale):
        to_link, back = logit, expit
    own = predictor.kind == "conditional"  # what is predicted is then the group's own value

    def linked(linear: Linear) -> Array:
        given = linear._replace(variance=0 * linear.variance, joint=0 * linear.joint)
        values = predictor.on_scale(given if own else linear, scale)
        return np.clip(to_link(values), -1e300, 1e300)

    linear, random = predictor.linear(params), fit.design.random_predictors
    centre, slopes = linked(linear), jacobian(target, params, lambda p: linked(predictor.linear(p)))
    unknown = np.zeros(centre.shape)
    if own:
        steps = [STEP * (1 if k else fit.design.eta_scale) for k in random]
        gains = np.array(
            [
                (linked(linear.moved(k, h)) - linked(linear.moved(k, -h))) / (2 * h)
                for k, h in zip(random, steps, strict=True)
            ]
        )
        joint = linear.joint.reshape(len(centre), len(random), len(random))
        unknown += np.einsum("jnc,njk,knc->nc", gains, joint, gains)
        each = predictor.all_loadings(params)
        for outcome, gain in enumerate(gains.transpose(2, 0, 1)):
            loadings = [np.einsum("kn,kna->na", gain, own_term) for own_term in each]
            unknown[:, outcome] += predictor.posterior.variance(predictor.rows.terms, loadings)
        slopes = slopes @ predictor.posterior.following()
    link = fit.uncertainty.of(centre, slopes, unknown)
    return [
        link.se * np.abs(slope_of(back, centre, target.family)),
        *np.sort([back(e) for e in link.limits(alpha)], 0),
    ]


def _with_errors(predictor: RowPredictor, scale: str, alpha: float) -> list[Array]:
    """The predictions, their standard errors and their two limits: each (rows, outcomes)."""
    fit, target, params = predictor.fit, predictor.target, predictor.fit.estimate.params
    linear, family = predictor.linear(params), target.family
    estimate, unknown = predictor.on_scale(linear, scale), np.zeros(len(linear.eta))
    graded = target.outcomes(scale) and not target.outcomes("link") and scale == "response"
    if not target.is_of_eta(scale) and not (graded and fit.design.has_scalar_eta):
        return [estimate, *_linearised_errors(predictor, scale, alpha)]
    following: Array = np.eye(len(params))
    if predictor.kind == "conditional":  # what is predicted is the group's own value
        following = predictor.posterior.following()
        loadings = predictor.loadings(params, target.predictor)
        unknown = target.variance(linear) + predictor.posterior.variance(
            predictor.rows.terms, loadings
        )
    if graded:
        slopes = jacobian(target, params, lambda p: predictor.values(p, scale))
        found = fit.uncertainty.of(
            estimate, slopes, _spread(family, linear.eta, unknown, linear.extra)
        )
        return [estimate, found.se, *probability_limits(estimate, found.se, found.critical(alpha))]
    slopes = jacobian(target, params, lambda p: predictor.values(p, "link")) @ following
    link = fit.uncertainty.of(predictor.on_scale(linear, "link"), slopes, unknown[:, None])
    if scale == "link" or family.is_gaussian:
        return [estimate, link.se, *link.limits(alpha)]
    if unknown.any():  # too wide a spread for the delta method
        se = np.sqrt(_spread(family, link.estimate[:, 0], link.se[:, 0] ** 2, linear.extra))
    else:
        se = link.se * np.abs(slope_of(family.inverse_link, link.estimate, family))
    return [estimate, se, *np.sort([family.inverse_link(end) for end in link.limits(alpha)], 0)]


def slope_of(inverse: Callable[[Array], Array], eta: Array, family: Family) -> Array:
    """The derivative of an inverse link."""
    step = 1e-4 if np.isinf(family.lowest_eta) else 1e-4 * (eta - family.lowest_eta)
    return (inverse(eta + step) - inverse(eta - step)) / (2 * step)


def level_of(interval: Any) -> float | None:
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


def admitted(predictor: RowPredictor, what: str) -> Mask:
    """The rows at which the model is a distribution, with a warning if there are others."""
    fit = predictor.fit
    linear = predictor.linear(fit.estimate.params)
    found = fit.design.family.admits(linear.eta, linear.extra)
    if lost := int((~found).sum()):
        why = (
            "the thresholds cross" if fit.design.n_intercepts else "the link gives no positive mean"
        )
        warn(
            DesignWarning(
                f"{count(lost, what)} will be NaN, since {why} there; keep the covariates within "
                "the range of the data"
            )
        )
    return found


def predict(
    fit: Fit, target: Target, rows: PredictionRows, kind: str, scale: str, interval: Any
) -> pd.Series | pd.DataFrame:
    level = level_of(interval)
    predictor = RowPredictor(fit, rows, kind, level is not None, target)
    if level is None:
        found = [predictor.values(fit.estimate.params, scale)]
    else:
        found = _with_errors(predictor, scale, 1 - level)
    warn_of_inestimable(rows, "row")
    shown = rows.estimable & (scale == "link" or admitted(predictor, "row"))
    values = np.full((len(rows.index), len(found) * found[0].shape[1]), np.nan)
    values[rows.present[shown]] = np.hstack(found)[shown]
    names = ["estimate", "se", "lower", "upper"]
    if outcomes := target.outcomes(scale):
        categories = pd.Index(outcomes, name="category")
        columns = pd.MultiIndex.from_product([names, categories]) if level else categories
        return pd.DataFrame(values, rows.index, columns)
    return pd.DataFrame(values, rows.index, names) if level else pd.Series(values[:, 0], rows.index)
