"""What a summary says when a fit's tests rest on few groups."""

import numpy as np

from glmmbin.inference.fitted import parameters
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.uncertainty import choice
from glmmbin.inference.uncertainty.satterthwaite import Satterthwaite

FEW_DF = 30  # below which a normal test at 5% rejects over 6% of the time
MANY_LEVELS = 200  # in every grouping: then the degrees of freedom are not worth their cost


def advice(fit: Fit) -> list[str]:
    """A note, if some fixed effect has few degrees of freedom and the fit ignores it."""
    settings, design = fit.settings, fit.design
    by_default = settings.df is None and not fit.uncertainty.uses_t
    by_ml = isinstance(fit.uncertainty.degrees, Satterthwaite) and not settings.reml
    if (
        not (by_default or by_ml)
        or not fit.estimate.converged
        or choice.is_robust(fit.model, settings)
        or (by_default and min(fit.counts.levels, default=MANY_LEVELS) >= MANY_LEVELS)
    ):
        return []
    rule = fit.uncertainty.degrees if by_ml else Satterthwaite(design, fit.estimate)
    df = rule.each(parameters.fixed_effects(fit).gradient, 0.0)
    if not df.min(initial=np.inf) < FEW_DF:
        return []
    remedies = ["reml=True"] if not settings.reml and settings.prior is None else []
    remedies += ['df="satterthwaite"'] if by_default else []
    cause = "z tests reject" if by_default else "ML underestimates the variances, and tests reject"
    name = fit.model.fixed_labels[df.argmin()]
    note = (
        f"Note: {name} has about {df.min():.0f} degrees of freedom. With so few, {cause} too often"
    )
    return [f"{note}; use {', '.join(remedies)}."] if remedies else []
