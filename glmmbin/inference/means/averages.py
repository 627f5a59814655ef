"""Mean responses with their errors, and the differences between them.

A mean near the end of its range is far from normal. So it is tested on the link scale, and an
interval for a difference is put together from the two means' own (Zou and Donner 2008).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmbin._arrays import Array, Index, Mask
from glmmbin.families import Family
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.prediction import predict
from glmmbin.inference.prediction.target import Target
from glmmbin.inference.uncertainty.base import TESTED, Estimated

Values = Callable[[Array], Array]


@dataclass(frozen=True)
class Averages:
    shown: Estimated
    link: Estimated
    inverse: Values | None  # from the link scale to the one shown, if they differ
    are_categories: bool = False  # probabilities of a categorical response, each with its own link

    @property
    def is_linear(self) -> bool:
        return not self.inverse and not self.are_categories

    def limits(self, z: Array, chosen: Index | slice = slice(None)) -> tuple[Array, Array]:
        """Each chosen mean's interval of `z` standard errors."""
        shown, link, back = self.shown[chosen], self.link[chosen], self.inverse or np.copy
        if self.are_categories:
            return predict.probability_limits(shown.estimate, shown.se, z)
        return back(link.estimate - z * link.se), back(link.estimate + z * link.se)

    def only(self, estimable: Mask) -> "Averages":
        """The same, with NaN for the means that cannot be estimated."""
        blank, shown, link = np.where(estimable, 0, np.nan), self.shown, self.link
        shown = replace(
            shown, estimate=shown.estimate + blank, gradient=shown.gradient + blank[:, None]
        )
        return replace(self, shown=shown, link=replace(link, estimate=link.estimate + blank))

    def differences(self, first: Index, second: Index, z: Array) -> Array:
        """The (pairs, 4) differences, with their standard errors and their limits."""
        gap = self.shown[first] - self.shown[second]
        below = above = z * gap.se
        if not self.is_linear:
            (down, up), (other_down, other_up) = self._reaches(first, z), self._reaches(second, z)
            below, above = (np.linalg.norm(a, axis=1) for a in (down - other_up, up - other_down))
        return np.column_stack([gap.estimate, gap.se, gap.estimate - below, gap.estimate + above])

    def compared(self, first: Index, second: Index, alpha: float) -> pd.DataFrame:
        """The `differences` with their tests, unadjusted."""
        gap = self.link[first] - self.link[second]
        shown = self.differences(first, second, gap.critical(alpha))
        return gap.with_df(
            pd.DataFrame(np.column_stack([shown, gap.statistic, gap.p]), None, TESTED)
        )

    def table(self, alpha: float) -> pd.DataFrame:
        """Each mean's `estimate`, `se`, `lower` and `upper`; and any `df`."""
        columns = self.shown.estimate, self.shown.se, *self.limits(self.link.critical(alpha))
        return self.link.with_df(pd.DataFrame(np.transpose(columns), None, TESTED[:4]))

    def _reaches(self, chosen: Index, z: Array) -> list[Array]:
        """Vectors as long as each mean's way to its limits, whose angles are the correlations."""
        shown = self.shown[chosen]
        directions = np.nan_to_num(shown.gradient @ shown.uncertainty.root / shown.se[:, None])
        return [
            directions * np.abs(end - shown.estimate)[:, None] for end in self.limits(z, chosen)
        ]


def estimated(fit: Fit, target: Target, values: Values) -> Estimated:
    """A function of the parameters at the estimates, flattened."""
    estimate = values(fit.estimate.params).ravel()
    return fit.uncertainty.of(
        estimate, predict.jacobian(target, fit.estimate.params, values).reshape(len(estimate), -1)
    )


def inverse_link(family: Family, scale: str) -> Values | None:
    """The function from the link scale to the one asked for, unless they are the same."""
    return None if scale == "link" or family.is_gaussian else family.inverse_link


def of_link(fit: Fit, target: Target, values: Values, inverse: Values | None) -> Averages:
    """The means, from a function of the parameters that gives them on the link scale."""
    link = estimated(fit, target, values)
    if not inverse:
        return Averages(link, link, None)
    slopes = predict.slope_of(inverse, link.estimate, target.family)
    shown = fit.uncertainty.of(inverse(link.estimate), slopes[:, None] * link.gradient)
    if (slopes < 0).any():  # a falling link is turned, so that tests have their differences' signs
        turned = fit.uncertainty.of(-link.estimate, -link.gradient)
        return Averages(shown, turned, lambda eta: inverse(-eta))
    return Averages(shown, link, inverse)


def of_probabilities(fit: Fit, target: Target, values: Values) -> Averages:
    """The means, from a function that gives (means, categories) probabilities.

    The first and last categories are tested on the model's link, and those between on the logit.
    """
    to_link = fit.design.family.to_link

    def linked(params: Array) -> Array:
        chances = values(params)
        rest = chances @ (1 - np.eye(chances.shape[1]))
        found = np.log(chances / rest)
        found[:, 0], found[:, -1] = to_link(chances[:, 0]), -to_link(rest[:, -1])
        return found

    return Averages(estimated(fit, target, values), estimated(fit, target, linked), None, True)
