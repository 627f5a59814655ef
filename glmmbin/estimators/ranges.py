"""Choosing the hill: the likelihood of a range can have several maxima."""

from dataclasses import replace

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.design.merging import merged
from glmmbin.estimators import approximations, newton
from glmmbin.estimators.estimate import Run
from glmmbin.integration.gaussian import layout
from glmmbin.integration.gaussian.ep import ExpectationPropagation
from glmmbin.integration.gaussian.laplace import Laplace

FEW_SITES, FEW_ROWS = 300, 20_000


def is_small(design: Design) -> bool:
    """Then several maxima are common, and looking for them is cheap."""
    sites = sum(design.terms[ranged.term].n_levels for ranged in design.ranged)
    return sites <= FEW_SITES and design.n_rows <= FEW_ROWS


def explore(run: Run) -> Array:
    """The start, with the ranges of the best of EP's maxima from short, middling and long ones."""
    restricted = run.reml and not run.design.n_thresholds
    design = merged(run.design).restricted() if restricted else merged(run.design)
    start = run.start[len(run.start) - design.n_params :]
    inner, layouts = Run(design, start), layout.split(design)

    def climb(start: Array) -> newton.Optimum:
        parts: approximations.Parts = [Laplace(part) for part in layouts]
        if not design.family.quadratic:
            parts = [ExpectationPropagation(part, precise=False) for part in layouts]
        return approximations.search(replace(inner, start=start), parts, "", 0.05, 30)

    best = climb(start)
    for _, field, _, rho in design.ranged:
        for value in field.ruler.starts():
            if value != start[rho]:
                trial = start.copy()
                trial[design.rho], trial[rho] = best.params[design.rho], value
                best = max(best, climb(design.off_the_boundary(trial)), key=lambda o: o.llf)
    return run.design.off_the_boundary(
        np.append(run.start[: run.design.rho.start], best.params[design.rho])
    )
