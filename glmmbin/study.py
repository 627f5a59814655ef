"""Simulation studies, as users call them."""

from typing import Any

import pandas as pd

from glmmbin import families
from glmmbin.errors import FitError
from glmmbin.inference.simulation import simulate, study, true_values
from glmmbin.inference.uncertainty.base import normal_quantile
from glmmbin.model import GLMM
from glmmbin.report import diagnostic_plots, format_frame
from glmmbin.report.printed import Section, Table
from glmmbin.results import GLMMResults
from glmmbin.results.base import numerical, percent, workers
from glmmbin.results.partitioned import PartitionedResults


class SimulationStudy(Table):
    """A study: `to_frame` has a row for each method and parameter, `replicates` every estimate."""

    def __init__(self, found: study.Study, formula: str, alpha: float) -> None:
        self.replicates, summary = found.replicates, found.summary
        count = self.replicates["replicate"].max() + 1
        sections: list[Section] = [
            [f"Simulation study of {count:,} data sets", f"Formula: {formula}"]
        ]
        measures = ["true", "mean", "median", "sd", "bias", "rmse", "coverage"]
        for method, rows in summary.groupby(level="method", sort=False):
            rows = rows.droplevel("method").rename_axis(None)
            errors = rows.filter(like="_mcse").rename(
                columns=lambda name: name.removesuffix("_mcse")
            )
            first = rows.iloc[0]
            short = rows["n"][rows["n"] < count - first["failures"]]
            sections.append(
                [
                    f"{method}: {first['boundary']:,.0f} on a boundary, {first['failures']:,.0f} "
                    "failed",
                    *format_frame.grid(rows[measures], digits=2),
                    "Monte Carlo standard errors:",
                    *format_frame.grid(errors, digits=1),
                    *(f"{name} is defined in {n:,} fits." for name, n in short.items()),
                ]
            )
        note = f"Failed fits are left out. Coverage is that of {percent(alpha)} Wald intervals."
        super().__init__(summary, [*sections, [note]])

    def plot(self, ax: Any = None) -> Any:
        """For each parameter, a box plot of each method's estimates about the true value."""
        true: pd.Series = self._frame["true"].groupby(level="parameter", sort=False).first()
        return diagnostic_plots.study(self.replicates, true, ax)


@numerical
def simulation_study(
    design: str | GLMM | GLMMResults,
    data: Any = None,
    family: Any = None,
    link: Any = None,
    *,
    params: Any = None,
    cov_re: Any = None,
    ranges: Any = None,
    family_params: Any = None,
    methods: Any = "auto",
    reml: bool = False,
    n: int = 200,
    alpha: float = 0.05,
    seed: int = 0,
    n_jobs: int = 1,
    executor: Any = None,
    progress: bool | str = "auto",
    **arguments: Any,
) -> SimulationStudy:
    """Draw `n` data sets at true parameters, refit each by every method, and measure the methods.

    Args:
        design: A formula, with `data`, `family`, `link` and `GLMM`'s other `arguments`; the data
            need no response. Or a model; or a fit, whose estimates are the truth unless replaced.
        params: The true fixed effects, by label or in order.
        cov_re: By group: a variance, a covariance matrix, or a dict of variances by effect.
        ranges: By group, the range of each spatial term, or the correlations of an ar1() term.
        family_params: The thresholds and scale effects, or the dispersion; by label or in order.
        methods: A list of names, or of dicts of `fit`'s arguments such as
            `{"method": "saem", "reml": True}`; or a dict of those, by label.
        reml: For the methods that do not say.
        seed: The result depends on this alone, and not on the workers.
        n_jobs: The number of processes; -1 for one on each core.
        executor: Instead, a `concurrent.futures` executor or a Dask client.
    """
    simulate.check_counts(n, seed, least=2)
    normal_quantile(alpha)
    if isinstance(design, str):
        family = "binomial" if family is None else family
        table = true_values.with_response(
            design,
            data,
            families.resolve(family, link),
            family_params,
            bool(arguments.get("truncated") or arguments.get("hurdle")),
        )
        design = GLMM(design, table, family, link, **arguments)
    elif not isinstance(design, GLMM | GLMMResults):
        raise FitError(f"design must be a formula, a model or a fit, not {type(design).__name__}")
    elif arguments or any(given is not None for given in (data, family, link)):
        raise FitError("a model has its own data, family and link; give those with a formula only")
    if isinstance(design, PartitionedResults) or getattr(design, "_partitions", None):
        raise FitError("a study needs its design in memory; give data.compute(), or a sample")
    base = design._fit if isinstance(design, GLMMResults) else None
    model = design._fit.model if isinstance(design, GLMMResults) else design._model
    true = true_values.truth(model, base, params, cov_re, ranges, family_params)
    with workers(n_jobs, executor, progress, n) as pool:
        found = study.run(true, study.named_settings(methods, reml), n, seed, alpha, pool)
    return SimulationStudy(found, " ".join(model.spec.formula.text.split()), alpha)
