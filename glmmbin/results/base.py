"""What the parts of the results object share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from glmmbin._parallel import numerics
from glmmbin.errors import GLMMWarning, warn
from glmmbin.estimators.options import one_of
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.simulation.replicates import Workers
from glmmbin.report import format_frame, model_lines
from glmmbin.report.printed import Section, Table
from glmmbin.report.progress import counter

P = ParamSpec("P")
R = TypeVar("R")


class Base:
    __slots__ = ("_fit",)

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def _heading(self, *titles: str) -> list[str]:
        return [*titles, *model_lines.lines(self._fit)]

    def _table(self, title: str, frame: pd.DataFrame, *notes: str) -> Table:
        """A printed table, which repeats the fit's warnings since they make it doubtful too."""
        heading = self._heading(title)
        notes += tuple(self._fit.uncertainty.notes)
        notes += (
            ("The estimates are penalised by a prior.",)
            if self._fit.settings.prior is not None
            else ()
        )
        return Table(frame, format_frame.sections(frame, heading, notes, self._fit.warnings()))


def numerical(function: Callable[P, R]) -> Callable[P, R]:
    """The function, made to run in the numerical setting of a fit."""

    @wraps(function)
    def wrapped(*args: P.args, **keywords: P.kwargs) -> R:
        with numerics():
            return function(*args, **keywords)

    return wrapped


def announced(
    frame: pd.DataFrame, heading: Section, notes: Sequence[str], warnings: Sequence[GLMMWarning]
) -> list[Section]:
    """A table's sections, once its warnings are issued."""
    for warning in warnings:
        warn(warning)
    return format_frame.sections(frame, heading, notes, warnings)


@contextmanager
def workers(
    n_jobs: int, executor: Any, progress: bool | str, total: int | None
) -> Iterator[Workers]:
    one_of("auto", True, False)("progress", progress)
    with counter(progress, total) as tick:
        yield Workers(n_jobs, executor, tick)


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
