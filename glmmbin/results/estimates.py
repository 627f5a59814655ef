"""The numbers of a fit."""

import pandas as pd

from glmmbin.inference.fitted import parameters
from glmmbin.optimise.accuracy import Accuracy
from glmmbin.report import export, summary
from glmmbin.report.printed import Table
from glmmbin.report.ranef import RandomEffects
from glmmbin.results.base import Base


class Estimates(Base):
    __slots__ = ()

    def _fixed(self, column: str) -> pd.Series:
        return parameters.fixed_table(self._fit)[column].rename(None)

    @property
    def params(self) -> pd.Series:
        """The fixed effects, labelled and ordered as in R. Under REML, their conditional means."""
        return self._fixed("Estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._fixed("Std. Error")

    @property
    def zvalues(self) -> pd.Series:
        """`params / bse`."""
        return self._fixed("z value")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution of `zvalues`."""
        return self._fixed("Pr(>|z|)")

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the fixed effects."""
        labels = self.params.index
        gradient = parameters.fixed_effects(self._fit).gradient
        return pd.DataFrame(self._fit.uncertainty.covariance_of(gradient), labels, labels)

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """Each group's covariance matrix of random effects."""
        return parameters.covariance_matrices(self._fit)

    @property
    def variance_components(self) -> pd.DataFrame:
        """Sds, correlations and ranges: `group`, `term`, `kind`, `estimate` and `se`."""
        return parameters.component_table(self._fit)

    @property
    def loadings(self) -> dict[str, pd.DataFrame]:
        """For each group with an `rr()` term, the loadings of its effects on its factors."""
        return {group: values for group, (values, _) in parameters.loadings(self._fit).items()}

    @property
    def family_params(self) -> pd.DataFrame:
        """The `estimate` and `se` of thresholds, a dispersion, and the other formulas' effects."""
        return parameters.family_parameters(self._fit)

    @property
    def llf(self) -> float:
        """The log-likelihood with every constant; under REML, the restricted one."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every parameter."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return self._fit.bic

    @property
    def deviance(self) -> float:
        """Twice the distance of `llf` from the saturated model's; for normal data, `-2 llf`."""
        return self._fit.deviance

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.counts.nobs

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of parameters; a row of C counts by category is worth C - 1."""
        return self._fit.df_resid

    @property
    def method(self) -> str:
        """What ran, also when it was chosen by `method="auto"`."""
        return self._fit.estimate.method

    @property
    def converged(self) -> bool:
        """Did the search reach a finite maximum?"""
        return bool(self._fit.estimate.converged)

    @property
    def accuracy(self) -> Accuracy:
        """The measured error of the `estimates`, in standard errors; of `llf`; and, as a share, of
        the standard `errors`. All three are infinite if the fit did not converge.
        """
        return self._fit.accuracy

    @property
    def history(self) -> pd.DataFrame:
        """A row an iteration: `stage`, `llf`, `step` (errors to go), `draws`, the parameters."""
        return parameters.history(self._fit)

    def summary(self) -> Table:
        """The estimates, laid out as lme4 lays them out."""
        return summary.summary(self._fit)

    def ranef(self) -> RandomEffects:
        """The posterior means and sds of the random effects, given the estimates."""
        return RandomEffects(*parameters.random_effects(self._fit))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for every parameter, with its Wald interval; a test for each fixed effect."""
        return export.tidy(self._fit, alpha)

    def glance(self) -> pd.DataFrame:
        """One row that describes the whole fit."""
        return export.glance(self._fit)
