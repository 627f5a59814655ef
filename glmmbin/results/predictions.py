"""What a fit predicts: for rows, for treatments, and by simulation."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import pandas as pd

from glmmbin._parallel import numerics
from glmmbin.errors import FitError
from glmmbin.estimators.options import one_of
from glmmbin.families.base import COUNTS
from glmmbin.inference.diagnostics import residuals
from glmmbin.inference.fitted.ratios import NAMES as RATIOS
from glmmbin.inference.means import contrasts, emmeans, marginal_effects, transformed
from glmmbin.inference.prediction import icc_r2, predict
from glmmbin.inference.prediction.target import Target
from glmmbin.inference.simulation import simulate
from glmmbin.report.printed import Table
from glmmbin.results.base import Base, numerical, percent
from glmmbin.specification import encoding

_KINDS = {
    "conditional": "given the groups' data",
    "typical": "at random effects of zero",
    "marginal": "averaged over the random effects",
}
_ADJUSTMENTS = {
    "tukey": "P-values and intervals have Tukey's adjustment",
    "holm": "P-values have Holm's adjustment, and intervals Bonferroni's",
    "bonferroni": "P-values and intervals have Bonferroni's adjustment",
    "none": "Nothing is adjusted for the number of comparisons",
}


def _on(target: Target, kind: str, scale: str) -> str:
    spec, family = target.model.spec, target.family
    where = f"On the {family.link_name if scale == 'link' else 'response'} scale"
    if target.description:
        link = f"{family.link_name} of the " if scale == "link" else ""
        where = f"The {link}{target.description}"
    elif scale == "cumulative":
        where = "The probability of each category or a lower one"
    elif not family.has_linked_mean:
        where = (
            "The whole mean"
            if scale == "response"
            else f"The linear predictor ({family.link_name})"
        )
    if scale == "original" and (back := transformed.transformation(spec)):
        where = f"Turned back from {spec.formula.response} to {back.original}"
    elif transformed.is_transformed(spec) and not target.predictor:
        where = f"On the scale of {spec.formula.response}"
    return f"{where}, {_KINDS[kind]}." if target.model.design.terms else f"{where}."


def _tested_on(target: Target) -> str:
    """The note under differences that are shown on one scale and tested on another."""
    family = target.family
    scale = (
        f"the scale of {target.model.spec.formula.response}"
        if family.is_gaussian
        else f"the {family.link_name} scale"
    )
    if family.response_type.categorical and family.link_name != "logit":
        scale += " (the logit, for a middle category)"
    return f"Differences are tested on {scale}, and their intervals combine the two means' own."


class MarginalMeans(Table):
    """Means, with their comparisons. Those are made within each level of `by`."""

    def __init__(
        self,
        owner: Base,
        target: Target,
        on: Callable[[str], emmeans.Means],
        kind: str,
        scale: str,
        alpha: float,
    ) -> None:
        self._owner, self._on, self._kind, self._alpha = owner, on, kind, alpha
        self._target, self._scale = target, scale
        self._means = found = on(scale)
        self._notes = [_on(target, kind, scale), *found.notes]
        hints = []
        if scale != "original" and transformed.transformation(owner._fit.model.spec):
            hints.append('scale="original" turns them back.')
        title = f"Estimated marginal means, with {percent(alpha)} intervals"
        super().__init__(
            found.frame, owner._table(title, found.frame, *self._notes, *hints)._sections
        )

    def _ratio(self) -> tuple[str, float, str]:
        """What a ratio of these means is called, its `log_base`, and the scale of its logs."""
        fit = self._owner._fit
        spec, link = fit.model.spec, self._target.family.link_name
        back = transformed.transformation(spec)
        if back and back.log_base and not self._target.predictor:
            return f"Ratios of geometric means of {back.argument}", back.log_base, "log"
        if link not in RATIOS:
            raise FitError(
                "ratios need the logit or log link, or a response such as log(y); leave ratios out"
            )
        if self._on_latent_scale and (self._kind == "marginal" or spec.formulas):
            raise FitError(
                "an ordinal model has one odds ratio for all its thresholds only with "
                'kind="typical" and no scale or nominal effects; use scale="cumulative"'
            )
        if link == "log" and (self._target.predictor or spec.family.response_type != COUNTS):
            return "Ratios", 1.0, link
        return f"{RATIOS[link].capitalize()} ratios", 1.0, link

    @property
    def _on_latent_scale(self) -> bool:
        """Are its ratios those of an ordinal model's latent variable?"""
        response = self._target.family.response_type
        return response.categorical and response.ordered and self._scale != "cumulative"

    def _contrasts(self, control: str | None, adjust: str, ratios: bool) -> Table:
        found, notes, what, log_base = self._means, self._notes, "Differences of means", None
        if ratios:
            what, log_base, scale = self._ratio()
            if self._on_latent_scale:
                with numerics():
                    found = self._on("link")
            kind = f", {_KINDS[self._kind]}" if self._owner._fit.design.terms else ""
            notes = [f"Tests and intervals are made on the {scale} scale{kind}.", *found.notes]
        elif not found.averages.is_linear:
            notes = [*notes, _tested_on(self._target)]
        with numerics():
            frame = contrasts.contrasts(found, control, adjust, self._alpha, log_base)
        grouped = frame.index.nlevels > 1
        adjustment = _ADJUSTMENTS[adjust] + (
            ", within each set" if grouped and adjust != "none" else ""
        )
        title = f"{what}, with {percent(self._alpha)} intervals"
        return self._owner._table(title, frame, *notes, f"{adjustment}.")

    def pairwise(self, adjust: str = "tukey", *, ratios: bool = False) -> Table:
        """Every difference. `adjust` is `"tukey"`, `"holm"`, `"bonferroni"` or `"none"`.

        Each is tested on the link scale. `ratios` gives odds ratios, rate ratios, or for a response
        such as `log(y)` ratios of geometric means.
        """
        return self._contrasts(None, adjust, ratios)

    def against_control(
        self, control: Any = None, adjust: str = "holm", *, ratios: bool = False
    ) -> Table:
        """Each mean less that of the level `control`, by default the first."""
        return self._contrasts(contrasts.control_name(self._means, control), adjust, ratios)

    def sed(self) -> pd.DataFrame:
        """The standard error of the difference of each two means."""
        return pd.DataFrame(
            contrasts.differences_se(self._means), self._frame.index, self._frame.index
        )


class Predictions(Base):
    __slots__ = ()

    @numerical
    def predict(
        self,
        newdata: Any = None,
        *,
        kind: str = "conditional",
        scale: str = "response",
        interval: bool | float = False,
        offset: Any = None,
        part: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The mean response of each row, or of a categorical one each category's probability.

        Args:
            newdata: A table of any kind that `GLMM` takes; by default, the rows of the fit.
            kind: `"conditional"` puts each fitted level's effect at its posterior mean, kriges a
                spatial or known one, and averages over what is new. `"typical"` sets the random
                effects to zero, and `"marginal"` averages over all of them.
            scale: `"response"` or `"link"`; for an ordinal model also `"cumulative"`, the
                probability of each category or a lower one.
            interval: `True` for 95%, or a level. It gives `estimate`, `se`, `lower` and `upper`.
            offset: For new rows, if the model's `offset=` was an array.
            part: In place of the whole mean: `"cond"`, the mean given no excess zero; `"zi"` or
                `"hurdle"`, the probability of one; or `"disp"` or `"scale"`, that parameter.
        """
        fit, target = self._fit, Target.of(self._fit.model, part)
        predict.check_options(target, kind, scale, tuple(_KINDS))
        if newdata is None and offset is not None:
            raise FitError("offset= belongs to new rows; give newdata too")
        rows = (
            encoding.fitted_rows(fit.model)
            if newdata is None
            else encoding.encode(fit.model, newdata, kind, offset)
        )
        return predict.predict(fit, target, rows, kind, scale, interval)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """`predict()`."""
        return self.predict()

    @numerical
    def simulate(self, n: int = 1, *, seed: int = 0, kind: str = "marginal") -> pd.DataFrame:
        """New responses for the fit's rows, a column for each of `n` simulations.

        `"marginal"` draws new random effects, and `"conditional"` keeps their posterior means.
        """
        simulate.check_counts(n, seed)
        one_of("marginal", "conditional")("kind", kind)
        given = residuals.conditional(self._fit) if kind == "conditional" else None
        return simulate.simulate(self._fit, given, n, seed)

    @numerical
    def emmeans(
        self,
        specs: Any,
        by: Any = None,
        *,
        at: Any = None,
        kind: str = "typical",
        scale: str = "response",
        alpha: float = 0.05,
        part: str | None = None,
    ) -> MarginalMeans:
        """The mean at each level of `specs`, with other factors averaged and covariates at theirs.

        Args:
            specs: A column's name, or a list of them.
            by: Columns within whose levels the means are compared.
            at: Values to use instead, such as `{"month": [0, 6]}`. The model's `offset=` goes by
                its column's name, or as `"offset"` if it was an array.
            kind: `"typical"` or `"marginal"`, as in `predict`.
            scale: As in `predict`; or `"original"`, to turn back a response such as `log(y)` or
                `sqrt(y)`.
            part: As in `predict`.
        """
        target = Target.of(self._fit.model, part)
        on = partial(
            emmeans.marginal_means, self._fit, target, specs, by, deepcopy(at), kind, alpha=alpha
        )
        return MarginalMeans(self, target, on, kind, scale, alpha)

    @numerical
    def marginal_effects(
        self,
        variables: Any = None,
        *,
        kind: str = "marginal",
        scale: str = "response",
        alpha: float = 0.05,
        part: str | None = None,
    ) -> Table:
        """The mean over the observations of each covariate's slope, and each factor's change."""
        target = Target.of(self._fit.model, part)
        frame = marginal_effects.marginal_effects(self._fit, target, variables, kind, scale, alpha)
        title = f"Average marginal effects, with {percent(alpha)} intervals"
        notes = [_on(target, kind, scale)]
        changes = frame.index.get_level_values("contrast") != "slope"
        if changes.any() and scale != "link" and not target.family.is_gaussian:
            notes.append(_tested_on(target))
        return self._table(title, frame, *notes)

    @numerical
    def icc(self, *, interval: bool | float = False) -> pd.DataFrame:
        """The correlation of two observations that share a level: `latent` and `observed`.

        `latent_share` and `observed_share` leave out the groupings in which that one is nested.
        For a `known` term of kinship, the share is the heritability. With `interval`, `True` or a
        level, each of those has a row of `estimate`, `se`, `lower` and `upper`.
        """
        level = predict.level_of(interval)
        return icc_r2.intraclass(self._fit, level and 1 - level)

    @numerical
    def r2(self) -> pd.DataFrame:
        """The `marginal` and `conditional` shares of the variance: `latent` and `observed`."""
        return icc_r2.explained(self._fit)
