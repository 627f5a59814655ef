"""Mean responses with their errors, and the differences between them.

A mean near the end of its range is far from normal. So it is tested on the link scale, and an
interval for a difference is put together from the two means' own (Zou and Donner 2008).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmmbin._arrays import Array, Index, Mask
from glmmbin.families.base import Family, Own
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.prediction import predict

Values = Callable[[Array], Array]


@dataclass(frozen=True)
class Averages:
    """An `errors` matrix has a row for each mean, whose length is its standard error."""

    estimate: Array
    errors: Array
    link: Array
    link_errors: Array
    inverse: Values | None  # from the link scale to the one shown, if they differ
    are_categories: bool = False  # probabilities of an ordinal response, each with its own link

    @property
    def is_linear(self) -> bool:
        return not self.inverse and not self.are_categories

    def limits(self, z: float) -> tuple[Array, Array]:
        """Each mean's interval of `z` standard errors."""
        if self.are_categories:
            return predict.probability_limits(self.estimate, self.se, z)
        shown, half = self.inverse or np.copy, z * np.linalg.norm(self.link_errors, axis=1)
        return shown(self.link - half), shown(self.link + half)

    @property
    def se(self) -> Array:
        return np.linalg.norm(self.errors, axis=1)

    def only(self, estimable: Mask) -> "Averages":
        """With NaN for the means that cannot be estimated."""
        blank = np.where(estimable, 0, np.nan)
        return replace(
            self,
            estimate=self.estimate + blank,
            errors=self.errors + blank[:, None],
            link=self.link + blank,
        )

    def on_link_scale(self, first: Index, second: Index) -> tuple[Array, Array]:
        """The differences of some pairs of means there, and their standard errors."""
        se = np.linalg.norm(self.link_errors[first] - self.link_errors[second], axis=1)
        return self.link[first] - self.link[second], se

    def differences(self, first: Index, second: Index, z: float) -> Array:
        """(pairs, 4): each difference with its standard error and its limits."""
        gaps = self.estimate[first] - self.estimate[second]
        se = np.linalg.norm(self.errors[first] - self.errors[second], axis=1)
        if self.is_linear:
            return np.column_stack([gaps, se, gaps - z * se, gaps + z * se])
        lower, upper = self.limits(z)
        directions = np.nan_to_num(self.errors / self.se[:, None])
        down, up = (directions * np.abs(end - self.estimate)[:, None] for end in (lower, upper))
        below, above = (
            np.linalg.norm(one[first] - other[second], axis=1)
            for one, other in ((down, up), (up, down))
        )
        return np.column_stack([gaps, se, gaps - below, gaps + above])


def _with_errors(fit: Fit, values: Values) -> tuple[Array, Array]:
    """The values at the estimates, flattened, and their `errors`."""
    estimate, covariance = values(fit.estimate.params).ravel(), fit.estimate.covariance
    sds = np.sqrt(np.diag(covariance))
    spreads, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    root = sds[:, None] * axes * np.sqrt(np.maximum(spreads, 0))
    return estimate, predict.jacobian(fit, values).reshape(len(estimate), -1) @ root


def inverse_link(fit: Fit, scale: str) -> Values | None:
    """The function from the link scale to the one asked for, unless they are the same."""
    family = fit.design.family
    return None if scale == "link" or family.is_gaussian else partial(_mean, family)


def _mean(family: Family, eta: Array) -> Array:
    return family.expected(eta[:, None], Own(np.empty(0), np.zeros(len(eta))))[0, :, 0]


def of_link(fit: Fit, values: Values, inverse: Values | None) -> Averages:
    """From a function of the parameters that gives the means on the link scale."""
    link, errors = _with_errors(fit, values)
    if not inverse:
        return Averages(link, errors, link, errors, None)
    slope = (inverse(link + 1e-4) - inverse(link - 1e-4)) / 2e-4
    return Averages(inverse(link), slope[:, None] * errors, link, errors, inverse)


def of_probabilities(fit: Fit, values: Values) -> Averages:
    """From one that gives (means, categories) probabilities of an ordinal response.

    The first and last categories are tested on the model's link, and those between on the logit.
    """
    to_link = fit.design.family.to_link

    def linked(params: Array) -> Array:
        chances = values(params)
        rest = chances @ (1 - np.eye(chances.shape[1]))
        found = np.log(chances / rest)
        found[:, 0], found[:, -1] = to_link(chances[:, 0]), -to_link(rest[:, -1])
        return found

    return Averages(*_with_errors(fit, values), *_with_errors(fit, linked), None, True)
