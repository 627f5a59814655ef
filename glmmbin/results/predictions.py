"""What a fit predicts: for rows, for treatments, and by simulation."""

from typing import Any

import numpy as np
import pandas as pd

from glmmbin.errors import FitError
from glmmbin.estimators.options import one_of
from glmmbin.formula import encoder
from glmmbin.inference import contrasts, means, prediction, residuals, simulation, variance_shares
from glmmbin.report.table import Table
from glmmbin.results.base import Base, numerical, percent
from glmmbin.results.intervals import RATIOS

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


def _on(owner: Base, kind: str, scale: str) -> str:
    link = owner._fit.design.family.link_name
    where = f"On the {link if scale == 'link' else 'response'} scale"
    return f"{where}, {_KINDS[kind]}." if owner._fit.design.terms else f"{where}."


class MarginalMeans(Table):
    """Means, with their comparisons. Those are made within each level of `by`."""

    def __init__(
        self, owner: Base, found: means.Means, kind: str, scale: str, alpha: float
    ) -> None:
        self._owner, self._means, self._scale, self._alpha = owner, found, scale, alpha
        self._notes = [_on(owner, kind, scale), *found.notes]
        title = f"Estimated marginal means, with {percent(alpha)} intervals"
        super().__init__(found.frame, owner._table(title, found.frame, *self._notes)._sections)

    def _contrasts(self, control: str | None, adjust: str, ratios: bool) -> Table:
        frame, what = (
            contrasts.contrasts(self._means, control, adjust, self._alpha),
            "Differences of means",
        )
        if ratios:
            link = self._owner._fit.design.family.link_name
            if self._scale != "link" or link not in RATIOS:
                raise FitError('ratios need means with scale="link", and the logit or log link')
            frame[["estimate", "lower", "upper"]] = np.exp(frame[["estimate", "lower", "upper"]])
            frame["se"] *= frame["estimate"]
            what = f"{RATIOS[link].capitalize()} ratios"
        grouped = frame.index.nlevels > 1
        adjustment = _ADJUSTMENTS[adjust] + ", within each set" * (grouped and adjust != "none")
        title = f"{what}, with {percent(self._alpha)} intervals"
        return self._owner._table(title, frame, *self._notes, f"{adjustment}.")

    def pairwise(self, adjust: str = "tukey", *, ratios: bool = False) -> Table:
        """Every difference. `adjust` is `"tukey"`, `"holm"`, `"bonferroni"` or `"none"`.

        With `ratios`, differences on the link scale are shown as odds ratios or rate ratios.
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
    ) -> pd.Series | pd.DataFrame:
        """The mean response of each row, or of an ordinal one each category's probability.

        Args:
            newdata: A table of any kind that `GLMM` takes; by default, the rows of the fit.
            kind: `"conditional"` puts each fitted level's effect at its posterior mean, kriges a
                spatial or known one, and averages over what is new. `"typical"` sets the random
                effects to zero, and `"marginal"` averages over all of them.
            scale: `"response"` or `"link"`.
            interval: `True` for 95%, or a level. It gives `estimate`, `se`, `lower` and `upper`.
            offset: For new rows, if the model's `offset=` was an array.
        """
        fit = self._fit
        prediction.check_options(fit, kind, scale, tuple(_KINDS))
        if newdata is None and offset is not None:
            raise FitError("offset= belongs to new rows; give newdata too")
        rows = (
            encoder.fitted_rows(fit.problem)
            if newdata is None
            else encoder.encode(fit.problem, newdata, kind, offset)
        )
        return prediction.predict(fit, rows, kind, scale, interval)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """`predict()`."""
        return self.predict()

    @numerical
    def simulate(self, n: int = 1, *, seed: int = 0, kind: str = "marginal") -> pd.DataFrame:
        """New responses for the fit's rows, a column for each of `n` simulations.

        `"marginal"` draws new random effects, and `"conditional"` keeps their posterior means.
        """
        simulation.check_counts(n, seed)
        one_of("marginal", "conditional")("kind", kind)
        eta = residuals.conditional(self._fit)[0] if kind == "conditional" else None
        return simulation.simulate(self._fit, eta, n, seed)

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
    ) -> MarginalMeans:
        """The mean at each level of `specs`, with other factors averaged and covariates at theirs.

        Args:
            specs: A column's name, or a list of them.
            by: Columns within whose levels the means are compared.
            at: Values to use instead, such as `{"month": [0, 6]}`.
            kind: `"typical"` or `"marginal"`; this and `scale` are as in `predict`.
        """
        found = means.marginal_means(self._fit, specs, by, at, kind, scale, alpha)
        return MarginalMeans(self, found, kind, scale, alpha)

    @numerical
    def marginal_effects(
        self,
        variables: Any = None,
        *,
        kind: str = "marginal",
        scale: str = "response",
        alpha: float = 0.05,
    ) -> Table:
        """The mean over the observations of each covariate's slope, and each factor's change."""
        frame = means.marginal_effects(self._fit, variables, kind, scale, alpha)
        title = f"Average marginal effects, with {percent(alpha)} intervals"
        return self._table(title, frame, _on(self, kind, scale))

    @numerical
    def icc(self) -> pd.DataFrame:
        """The correlation of two observations that share a level: `latent` and `observed`."""
        return variance_shares.intraclass(self._fit)

    @numerical
    def r2(self) -> pd.DataFrame:
        """The `marginal` and `conditional` shares of the variance: `latent` and `observed`."""
        return variance_shares.explained(self._fit)
