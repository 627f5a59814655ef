"""Generalised linear mixed models by exact likelihood, with the integration error reported."""

from glmmbin import datasets, links
from glmmbin.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataError,
    DesignWarning,
    FitError,
    FormulaError,
    GLMMWarning,
    SeparationWarning,
)
from glmmbin.model import GLMM, glmm
from glmmbin.results import GLMMResults, anova, load, side_by_side
from glmmbin.study import simulation_study

__version__ = "0.1.0"

__all__ = [
    "GLMM",
    "AccuracyWarning",
    "ConvergenceWarning",
    "DataError",
    "DesignWarning",
    "FitError",
    "FormulaError",
    "GLMMResults",
    "GLMMWarning",
    "SeparationWarning",
    "anova",
    "datasets",
    "glmm",
    "links",
    "load",
    "side_by_side",
    "simulation_study",
]
