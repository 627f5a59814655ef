"""Fits as plain frames, after R's broom; and several of them side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from glmmbin.inference.anova import comparison
from glmmbin.inference.fitted import parameters, quantities
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.uncertainty.base import normal_quantile
from glmmbin.report import model_lines, numbers
from glmmbin.report.printed import Column, Grid, Table


def tidy(fit: Fit, alpha: float) -> pd.DataFrame:
    normal_quantile(alpha)
    found = quantities.quantities(fit)
    gradients = np.reshape([q.gradient for q in found], (len(found), fit.design.n_params))
    tests = fit.uncertainty.of([q.estimate for q in found], gradients)
    tested = [q.tested for q in found]
    ends = np.reshape([quantities.wald(fit, q, alpha) for q in found], (-1, 2))
    groups = [fit.model.term_labels[q.component.term].group if q.component else "" for q in found]
    return pd.DataFrame(
        {
            "term": [q.name for q in found],
            "kind": [q.kind for q in found],
            "group": groups,
            "estimate": tests.estimate,
            "se": tests.se,
            "z": np.where(tested, tests.statistic, np.nan),
            "p": np.where(tested, tests.p, np.nan),
            "lower": ends[:, 0],
            "upper": ends[:, 1],
        }
    )


def glance(fit: Fit) -> pd.DataFrame:
    estimate, family = fit.estimate, fit.design.family
    row = {
        "nobs": fit.counts.nobs,
        "npar": fit.design.n_params,
        "df_resid": fit.df_resid,
        **{name: getattr(fit, name) for name in ("llf", "aic", "bic", "deviance")},
        "family": family.full_name,
        "link": family.link_name,
        "method": estimate.method,
        "reml": fit.settings.reml,
        "penalised": fit.settings.prior is not None,
        "converged": bool(estimate.converged),
        "boundary": bool(parameters.boundaries(fit)),
        "accuracy_estimates": fit.accuracy.estimates,
        "accuracy_llf": fit.accuracy.llf,
        "accuracy_errors": fit.accuracy.errors,
        "weights": model_lines.weights(fit),
        "offset": model_lines.offset(fit),
    }
    return pd.DataFrame([row])


def side_by_side(fits: Mapping[str, Fit]) -> Table:
    tidied = {
        name: tidy(fit, 0.05).drop_duplicates("term").set_index("term")
        for name, fit in fits.items()
    }
    kinds = pd.concat([frame["kind"] for frame in tidied.values()])
    terms = list(dict.fromkeys([*kinds.index[kinds == "fixed"], *kinds.index]))
    footer = ["Family", "Link", "Observations", "logLik", "AIC", "BIC"]
    columns = [Column("", terms + footer, left=True)]
    notes = ["Standard errors in brackets.", numbers.SIGNIFICANCE]
    if obstacle := comparison.obstacle(list(fits.values())):
        notes.append(f"AIC and BIC are left out, since {obstacle}.")
    for name, fit in fits.items():
        frame, family = tidied[name].reindex(terms), fit.design.family
        cells = [
            "{} ({})".format(*numbers.aligned([value, se], 3, judge=[se if se > 0 else value]))
            if term in tidied[name].index
            else ""
            for term, value, se in zip(terms, frame["estimate"], frame["se"], strict=True)
        ]
        # REML's likelihood is on a scale of its own, and a criterion is only there to be compared.
        criteria = numbers.fixed([fit.llf, fit.aic, fit.bic], 1)
        if obstacle:
            criteria = ["" if fit.settings.reml else criteria[0], "", ""]
        columns.append(
            Column(
                name, [*cells, family.full_name, family.link_name, str(fit.counts.nobs), *criteria]
            )
        )
        columns.append(Column("", numbers.stars(frame["p"]) + [""] * len(footer), left=True))
        notes += [f"{name} is fitted by REML."] if fit.settings.reml else []
        used = {"weights": model_lines.weights(fit), "the offset": model_lines.offset(fit)}
        notes += [f"{name} has {what} {text}." for what, text in used.items() if text]
        notes += [f"{name} is penalised by a prior."] if fit.settings.prior is not None else []
        notes += (
            [] if fit.estimate.exact else [f"{name} is an approximation ({fit.estimate.method})."]
        )
        notes += [f"Warning: {name}: {warning}." for warning in fit.warnings()]
    whole = pd.concat(
        {n: t[["estimate", "se", "p"]].reindex(terms) for n, t in tidied.items()}, axis=1
    )
    return Table(whole, [[Grid(columns)], notes])
