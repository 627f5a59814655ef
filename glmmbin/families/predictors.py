"""A family's linear predictors beside eta, and the parameters that each adds to a model."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from glmmbin._arrays import Array, Index, Mask
from glmmbin.errors import FitError


class BlockData(NamedTuple):
    """What a predictor's block is made from."""

    family: Any
    y: Array  # the table's
    categories: list[str]
    rows: Index  # the table's row behind each of the design's
    eta_scale: float
    mean_offset: float
    x: Array  # the model matrix of the predictor's formula, without its aliased columns
    labels: list[str]  # of those columns
    kept: Mask  # which they are
    basis: Array  # under which they are orthogonal
    argument: Any  # the value of the predictor's `keyword`


class BlockColumns(NamedTuple):
    """What a block adds to the design."""

    matrices: Array  # (values, rows, parameters): the values that the log-density reads
    basis: Array  # the user's parameters are basis @ ours
    start: Array
    shift: Array  # the change in the user's parameters that is the same as lowering eta by 1


@dataclass(frozen=True, eq=False)
class Block:
    """One predictor's parameters in a model, and how they are shown."""

    predictor: "Predictor"
    title: str  # of its table in the summary
    labels: list[str]
    pattern: Array  # (labels, parameters): the labelled coefficients, from the user's parameters
    kept: Mask  # of the columns of its model matrix
    width: int = 1  # its number of values for each row

    @property
    def is_logged(self) -> bool:
        """Is its coefficient the log of what is shown? So it is for a constant under a log link."""
        return self.predictor.link == "log" and self.labels == [self.predictor.name]

    def values(self, parameters: Array, x: Array) -> Array:
        """The (rows, width) predictor, for rows of its model matrix."""
        return x @ (self.pattern @ parameters).reshape(x.shape[1], self.width)

    def parameters(self, shown: Array) -> Array:
        """The user's parameters that are shown as those values."""
        if self.is_logged and not shown[0] > 0:
            raise FitError(f"{self.predictor.name} must be above 0")
        return np.log(shown) if self.is_logged else shown


@dataclass(frozen=True)
class Predictor:
    """A linear predictor of one of the distribution's parameters, under the link `link`.

    Its formula is `~ 1`, unless the argument `keyword` of `GLMM` gives another.
    """

    name: str
    link: Literal["log", "identity"] = "log"
    keyword: str | None = None
    intercept: bool = True  # without one, it is zero where all its covariates are
    start: float | None = 1.0  # the parameter's value; None for the size of a large effect
    limit: float = np.nan  # a value, such as infinity, at which the parameter has no effect
    limiting_family: str | None = None  # the family that is left there
    kind: str = "dispersion"  # as `tidy` prints it
    title: str = "Dispersion"
    statistics: int = 0  # of z and p, how many mean something for its coefficients

    default: ClassVar[str | None] = None  # of a `keyword` that is a setting, and not a formula
    holds_intercept: ClassVar[bool] = False  # does it take the place of eta's intercept?

    def block(self, data: BlockData) -> tuple[Block, BlockColumns]:
        size, start = len(data.labels), np.zeros(len(data.labels))
        labels = [f"{self.name}:{label}" for label in data.labels]
        if self.intercept:
            value = data.eta_scale if self.start is None else self.start
            start[0] = np.log(value) if self.link == "log" else value
            labels = [self.name] if size == 1 else labels
        matrices = (data.x @ data.basis)[None, data.rows][: bool(size)]
        columns = BlockColumns(matrices, data.basis, np.linalg.solve(data.basis, start), 0 * start)
        return Block(self, self.title, labels, np.eye(size), data.kept), columns
