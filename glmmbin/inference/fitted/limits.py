"""A family's parameters that have run to infinity, such as an inflation that vanishes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmmbin._arrays import Array, Mask
from glmmbin.design import variance_components
from glmmbin.errors import listing
from glmmbin.estimators.estimate import Estimate
from glmmbin.families.predictors import Block
from glmmbin.specification.design_matrix import INTERCEPT
from glmmbin.specification.model import Model


class Limit(NamedTuple):
    """A predictor whose likelihood is flat in some rows."""

    block: Block
    infinite: Mask  # of its coefficients
    sides: Array  # for each row, -1 or 1 if its value has run down or up for ever; else 0

    @property
    def is_whole(self) -> bool:
        return bool(abs(self.sides.mean()) == 1)

    @property
    def is_separation(self) -> bool:
        """Do its covariates predict zeros perfectly? An inflation may vanish without that."""
        kind = self.block.predictor.kind
        all_zero = kind in ("zero_inflation", "hurdle") and self.sides.max() > 0
        return bool(all_zero or (kind == "hurdle" and not self.is_whole))

    @property
    def labels(self) -> list[str]:
        return [self.block.labels[k] for k in np.flatnonzero(self.infinite)]

    def shown(self, values: Array) -> Array:
        """The block's coefficients at the limit. If all rows are there, no slope has a value."""
        signs = np.sign(values)
        if self.is_whole:
            levels = [self.block.is_constant or n.endswith(INTERCEPT) for n in self.block.labels]
            signs = np.where(levels, self.sides[0], np.nan) if any(levels) else signs
        return np.where(self.infinite, self.block.display.shown(signs * np.inf), values)

    def __str__(self) -> str:
        predictor, sides = self.block.predictor, np.unique(self.sides[self.sides != 0])
        said = [predictor.limits[int(side > 0)] for side in sides]
        text = " or ".join(filter(None, said)) or f"the data do not determine {predictor.name}"
        if self.is_whole:
            return text
        return f"in some rows {text}, which makes the estimate of {listing(self.labels)} infinite"


def limits(model: Model, estimate: Estimate) -> Iterator[Limit]:
    design = model.design
    vanished = np.zeros(design.phi.stop, bool)
    vanished[design.phi] = variance_components.vanished(design, estimate.covariance)
    each = zip(model.blocks, model.block_places, strict=True)
    for position, (block, place) in enumerate(each, -len(model.blocks)):
        if vanished[place].any():
            matrix, covariance = design.extra[position], estimate.covariance[design.phi, design.phi]
            variances = np.einsum("ij,ij->i", matrix @ covariance, matrix)
            flat = variances > min(variance_components.FLAT_SE**2, variances.max() / 2)
            moves = matrix @ (estimate.params[design.phi] - design.phi_start)
            yield Limit(block, vanished[place], np.sign(moves) * flat)
