"""A design with random effects in several predictors, as one with a row for each of them."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from glmmbin._arrays import Array
from glmmbin.families.modified.bundled import Bundled

if TYPE_CHECKING:
    from glmmbin.design.design import Design


def _interleaved(parts: list[Array]) -> Array:
    return np.stack(parts, axis=1).reshape(len(parts) * len(parts[0]), *parts[0].shape[1:])


def stacked(design: "Design") -> "Design":
    """The design with the same parameters and likelihood, whose rows come in `bundles`."""
    moved, unit = design.random_predictors[1:], design.eta_scale
    width = 1 + len(moved)
    terms = []
    for term in design.terms:
        z = [term.z @ term.share(0), *(unit * term.z @ term.share(k) for k in moved)]
        terms.append(
            replace(term, codes=term.codes.repeat(width), z=_interleaved(z), predictors=())
        )
    x, extra, offsets = (
        [design.x, *(0 * design.x for _ in moved)],
        design.extra,
        design.extra_offset,
    )
    if design.n_shared:  # all the predictors are then alike, and their coefficients are beta
        x = [np.hstack(pair) for pair in zip(x, [0 * extra[0], *(unit * extra)], strict=True)]
        extra = extra[:0, :, :0]
    return replace(
        design,
        family=Bundled(design.family, tuple(moved), unit, len(design.extra) - len(extra)),
        y=design.y.repeat(width, axis=0),
        offset=_interleaved([design.offset, *(0 * design.offset for _ in moved)]),
        x=_interleaved(x),
        extra=extra.repeat(width, axis=1),
        extra_offset=None if offsets is None else offsets.repeat(width, axis=0),
        terms=tuple(terms),
        phi_start=design.phi_start[: extra.shape[2]],
        has_limit=design.has_limit[: extra.shape[2]],
        n_shared=0,
    )
