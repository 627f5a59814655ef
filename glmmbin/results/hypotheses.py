"""Tests of a fit's terms and coefficients, and of one fit against another."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmbin._arrays import Array
from glmmbin.errors import FitError
from glmmbin.estimators.options import one_of, whole
from glmmbin.inference.anova import comparison, hypotheses, lrt, proportional_odds, wald
from glmmbin.inference.anova.deviance_ratio import deviance_ratios
from glmmbin.inference.anova.lrt import Analysis
from glmmbin.inference.diagnostics import link_test
from glmmbin.inference.uncertainty.base import Estimated
from glmmbin.report import format_frame, model_lines
from glmmbin.report.printed import Section, Table
from glmmbin.results.base import Base, announced, numerical, workers

_TESTS = {
    "lrt": ("likelihood-ratio tests", lrt.likelihood_ratios),
    "wald": ("Wald tests", wald.by_term),
    "F": ("deviance ratios", deviance_ratios),
}


class Tests(Table):
    """A table of tests. `error` holds the integration error of each row's likelihood ratio."""

    def __init__(self, found: Analysis, heading: Section) -> None:
        super().__init__(found.frame, announced(found.frame, heading, found.notes, found.warnings))
        self.error = pd.Series(found.errors or np.nan, found.frame.index, float)


class TTest(Table):
    """Tests, with statsmodels' names: `effect`, `sd`, `tvalue` (a z), `pvalue` and `conf_int`."""

    def __init__(
        self, effects: Estimated, frame: pd.DataFrame, sections: Sequence[Section]
    ) -> None:
        super().__init__(frame, sections)
        self._effects = effects
        self.effect, self.sd, self.tvalue, self.pvalue = (
            frame[name].to_numpy(copy=True) for name in ("estimate", "se", "z", "p")
        )
        self.statistic = self.tvalue

    def conf_int(self, alpha: float = 0.05) -> Array:
        return np.column_stack(self._effects.limits(alpha))


class WaldTest(Table):
    """A joint test, with its `statistic`, its chi-square `df`, and its `pvalue`."""

    def __init__(
        self,
        statistic: float,
        df: int,
        pvalue: float,
        heading: Section,
        warnings: Sequence[Warning],
    ) -> None:
        self.statistic, self.df, self.pvalue = statistic, df, pvalue
        frame = pd.DataFrame({"Df": df, "Chisq": statistic, "Pr(>Chisq)": self.pvalue}, ["Wald"])
        super().__init__(frame, format_frame.sections(frame, heading, (), warnings))


class Hypotheses(Base):
    __slots__ = ()

    @numerical
    def anova(
        self, type: int | str = 2, test: str = "lrt", *, split: Any = None, random: bool = False
    ) -> Tests:
        """Test each term of each formula, on the rows of this fit.

        Args:
            type: 1 adds the fixed terms in order. 2 tests each after all that do not contain it.
                3 tests each after all others, under sum-to-zero contrasts.
            test: `"lrt"` refits, `"wald"` does not, and `"F"` gives Jansen's deviance ratios.
            split: A factor, a list of them, or a dict of their levels' scores. Its terms are split
                into linear, quadratic and remaining components.
            random: Test the random terms instead, by likelihood ratio.
        """
        one_of(*hypotheses.TYPES)("type", int(type) if isinstance(type, np.integer) else type)
        one_of(*_TESTS)("test", test)
        one_of(True, False)("random", random)
        if random:
            if (hypotheses.TYPES[type], test, split) != (2, "lrt", None):
                raise FitError(
                    "random terms have likelihood-ratio tests only; leave out type, test and split"
                )
            heading = self._heading("Likelihood-ratio tests of the random terms")
            return Tests(comparison.random_terms(self._fit), heading)
        kind, (name, analyse) = hypotheses.TYPES[type], _TESTS[test]
        found = analyse(self._fit, hypotheses.of(self._fit.model, kind, split))
        if kind == 3 and any(len(term) > 1 for term in self._fit.model.spec.fixed.terms):
            found.notes.append(
                "A term within another is averaged over its factors, with its covariates at 0."
            )
        return Tests(found, self._heading(f"Analysis of deviance (type {'I' * kind} {name})"))

    @numerical
    def nominal_test(self) -> Tests:
        """Test proportional odds: refit an ordinal model with each fixed term in `nominal=`."""
        heading = self._heading("Likelihood-ratio tests of proportional odds")
        return Tests(proportional_odds.nominal_test(self._fit), heading)

    def t_test(self, r_matrix: Any) -> TTest:
        """Test each of some linear hypotheses about the fixed effects.

        Give text such as `"crossRW = crossWR, 2 * x = 1"`, a matrix with a column for each fixed
        effect, a dict of weights by label, or a pair of a matrix and the values to test against.
        """
        given = wald.constraints(r_matrix, self._fit.model.fixed_labels)
        effects = wald.contrasts(self._fit, given)
        gaps = replace(effects, estimate=effects.estimate - given.values)
        frame = gaps.table(pd.Index(given.names), 0.05)
        frame[["estimate", "lower", "upper"]] += given.values[:, None]
        heading = self._heading("Tests of linear hypotheses, with 95% intervals")
        return TTest(
            effects, frame, format_frame.sections(frame, heading, (), self._fit.warnings())
        )

    def wald_test(self, r_matrix: Any) -> WaldTest:
        """Test such hypotheses, written as for `t_test`, all at once."""
        given = wald.constraints(r_matrix, self._fit.model.fixed_labels)
        heading = self._heading("Joint test of:", *(f"  {name}" for name in given.names))
        return WaldTest(*wald.joint(self._fit, given), heading, self._fit.warnings())

    def link_test(self, skews: Sequence[float] = (-2, 0, 2)) -> Tests:
        """Refit under Pregibon's skewed links, to see whether a conclusion depends on the link.

        The table has the deviance under each link, and the test of each highest-order term.
        """
        heading = self._heading("Sensitivity to the link")
        return Tests(link_test.link_test(self._fit, skews), heading)


def anova(
    *fits: Hypotheses,
    bootstrap: int = 0,
    seed: int = 0,
    n_jobs: int = 1,
    executor: Any = None,
    progress: bool | str = "auto",
) -> Tests:
    """Compare models fitted to the same rows, smallest first, by likelihood-ratio tests.

    With `bootstrap=n`, each ratio is also referred to those of n data sets drawn from the smaller
    model; the other keywords are as for `GLMMResults.bootstrap`. A single fit gives `fit.anova()`.
    """
    if not fits or not all(isinstance(fit, Hypotheses) for fit in fits):
        raise FitError("anova takes fitted models, as in anova(glmm(...), glmm(...))")
    for fit in fits:
        fit._fit.require_rows("gb.anova")
    whole("bootstrap", bootstrap, 0, 10**7)
    whole("seed", seed, 0, 2**63 - 1)
    if len(fits) == 1:
        if bootstrap:
            raise FitError(
                'bootstrap= compares models; give two, as in anova(fit.update(". ~ . - x"), fit)'
            )
        return fits[0].anova()
    with workers(
        n_jobs, executor, progress if bootstrap else False, bootstrap * (len(fits) - 1)
    ) as pool:
        found = comparison.compare([fit._fit for fit in fits], bootstrap, seed, pool)
    lines = {
        f"Model {k}": model_lines.lines(fit._fit, f"Model {k}") for k, fit in enumerate(fits, 1)
    }
    return Tests(found, ["Models:", *(line for name in found.frame.index for line in lines[name])])
