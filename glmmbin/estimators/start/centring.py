"""A normal response, fitted about its least-squares line.

Far from zero, eta is rounded more coarsely than a search can bear. The likelihood of what the line
leaves is the same function, moved by the line's coefficients.
"""

from dataclasses import replace

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.design.orthogonal import least_squares
from glmmbin.estimators.estimate import Estimate


def centred(design: Design) -> tuple[Design, Array]:
    """The design whose parameters are those of `design` less an origin; and that origin."""
    origin = np.zeros(design.n_params)
    if not design.family.is_gaussian or design.penalty is not None:  # a prior is about the user's 0
        return design, origin
    origin[design.beta], rest = least_squares(design.x, design.y[:, 0] - design.offset)
    y = np.column_stack([rest, design.y[:, 1:]])
    return replace(design, y=y, offset=np.zeros(design.n_rows)), origin


def restored(estimate: Estimate, origin: Array) -> Estimate:
    """An estimate of the centred design, as one of the design itself."""
    history = tuple(step._replace(params=step.params + origin) for step in estimate.history)
    return replace(estimate, params=estimate.params + origin, history=history)
