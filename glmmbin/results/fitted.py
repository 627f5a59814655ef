"""The results object, and what makes one from another or from a file."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from glmmbin import storage
from glmmbin._files import PathLike
from glmmbin.errors import DesignWarning, FitError, warn
from glmmbin.estimators.options import one_of
from glmmbin.inference.fitted import update
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.fitted.start import Start, from_relative, from_values, start_of
from glmmbin.inference.uncertainty import choice
from glmmbin.report.printed import Table
from glmmbin.report.progress import progress_bar
from glmmbin.report.side_by_side import side_by_side as in_columns
from glmmbin.results.base import numerical
from glmmbin.results.hypotheses import Hypotheses
from glmmbin.results.plotting import Plotting
from glmmbin.results.pooled import Pooled
from glmmbin.specification.model import Model


class GLMMResults(Plotting, Hypotheses):
    """A fitted model, as `glmm` and `GLMM.fit` return it.

    It is immutable: every member gives a fresh copy, and the fit keeps its own copy of the data.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        formula = self._fit.model.spec.formula.text
        return f"<GLMMResults of {formula!r} by {self.method}, llf={self.llf:.3f}>"

    def __reduce__(self) -> tuple:
        return type(self), (self._fit,)

    @numerical
    def update(
        self,
        formula: str | None = None,
        data: Any = None,
        *,
        start: Any = None,
        progress: bool | str = "auto",
        **changes: Any,
    ) -> Self:
        """Refit with changes, on the same rows unless `data` is given.

        In `formula` a dot stands for what was there: `". ~ . - x + (1|item)"`. The keywords are
        those of `glmm`. To change only `df`, `cov_type` or `cluster` takes no refit.
        """
        one_of("auto", True, False)("progress", progress)
        same = formula is None and data is None and start is None
        if same and changes and set(changes) <= set(choice.KEYWORDS):
            return type(self)(update.with_uncertainty(self._fit, changes))
        model, settings = update.changed(self._fit, formula, data, changes)
        for sentence in model.remarks:
            if sentence not in self._fit.model.remarks:
                warn(DesignWarning(sentence))
        begin = starting_point(model, start)
        if not begin and data is None and model.spec.family == self._fit.design.family:
            begin = from_relative(self._fit, model)
        with progress_bar(progress) as observer:
            fit = Fit.of(model, settings, begin, observer)
        for warning in fit.warnings():
            warn(warning)
        return type(self)(fit)

    @numerical
    def save(self, path: PathLike) -> None:
        """Write the fit, with the columns that it uses, for `load`. The file is whole or absent."""
        storage.save(self._fit, path)


def starting_point(model: Model, given: Any) -> Start | None:
    """What the argument `start` asks for."""
    if isinstance(given, GLMMResults):
        return from_values(model, start_of(given._fit), lenient=True)
    return None if given is None else from_values(model, given, lenient=False)


@numerical
def load(path: PathLike) -> GLMMResults:
    """Read a fit that `GLMMResults.save` wrote. Nothing in the file is run."""
    return GLMMResults(storage.load(path))


def side_by_side(
    *fits: GLMMResults | Sequence[GLMMResults] | Mapping[str, GLMMResults],
    ratios: bool = False,
    intervals: bool | None = None,
    alpha: float = 0.05,
) -> Table:
    """One table of several models, given one by one, as a list, or as a dict by name.

    `ratios` shows the fixed effects as odds, rate or hazard ratios. `intervals` shows those in
    place of standard errors, and is the default for ratios.
    """
    intervals = ratios if intervals is None else intervals
    one_of(True, False)("ratios", ratios)
    one_of(True, False)("intervals", intervals)
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | Sequence) else fits
    named: Any = (
        given if isinstance(given, Mapping) else {f"Model {k}": f for k, f in enumerate(given, 1)}
    )
    if not named or not all(isinstance(fit, GLMMResults) for fit in named.values()):
        raise FitError(
            'side_by_side takes fitted models, or a dict such as {"crude": a, "adjusted": b}'
        )
    return in_columns(
        {str(name): fit._fit for name, fit in named.items()}, ratios, intervals, alpha
    )


def pool(*fits: GLMMResults | Iterable[GLMMResults], alpha: float = 0.05) -> Pooled:
    """The fixed effects of one model's fits to several imputed tables, by Rubin's rules."""
    given: Any = list(fits[0]) if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    if len(given) < 2 or not all(isinstance(fit, GLMMResults) for fit in given):
        raise FitError("pool takes two or more fits of one model, one for each imputed table")
    return Pooled([fit._fit for fit in given], alpha)
