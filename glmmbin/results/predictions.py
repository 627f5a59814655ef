"""What a fit predicts: for rows, and by simulation."""

from typing import Any

import pandas as pd

from glmmbin.errors import FitError
from glmmbin.estimators.options import one_of
from glmmbin.inference.diagnostics import residuals
from glmmbin.inference.prediction import icc_r2, predict
from glmmbin.inference.prediction.target import Target
from glmmbin.inference.simulation import simulate
from glmmbin.results.base import Base, numerical
from glmmbin.specification import encoding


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
        predict.check_options(target, kind, scale, ("conditional", "typical", "marginal"))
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
