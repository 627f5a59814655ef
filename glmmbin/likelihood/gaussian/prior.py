"""The prior of one part's u: N(0, R), where R is the identity except over a field's levels."""

import numpy as np
from scipy.linalg import lapack

from glmmbin._arrays import Array
from glmmbin.covariance.autoregressive import Innovations, banded_product
from glmmbin.covariance.field import Field
from glmmbin.covariance.whitening import Whitening
from glmmbin.likelihood.gaussian.layout import Algebra, Layout


class Prior:
    """The prior. A dense R is used through its root, since its inverse may be ill-conditioned."""

    def __init__(self, layout: Layout, params: Array) -> None:
        self.layout, design = layout, layout.design
        self.roots: list[tuple[slice, Array]] = []  # for each column of a field
        self.series: Innovations | None = None  # of the first grouping, which then needs no root
        self.whitenings: list[tuple[slice, Field, Whitening]] = []  # in place of both, if sparse
        for k, term in enumerate(design.terms):
            if layout.algebra is Algebra.SPARSE and term.field:
                own = term.field, term.field.whitening(params[design.term_rho[k]])
                self.whitenings += [(span, *own) for span in layout.spans[design.term_columns[k]]]
            elif layout.series and term.field:
                self.series = layout.series.innovations(params[design.rho])
            elif term.field:
                rho = params[design.term_rho[k]]
                key, root = layout.last_roots.get(k, (None, rho))
                if key != rho.tobytes():
                    root = term.field.root(rho)
                    layout.last_roots[k] = rho.tobytes(), root
                self.roots += [(span, root) for span in layout.spans[design.term_columns[k]]]

    def precision(self, values: Array) -> Array:
        """inv(R) @ values, which is zero for a flat term."""
        result, first = (self.layout.prior * values.T).T, slice(self.layout.n_first)
        if self.series:
            result[first] = banded_product(self.series.precision(), values[first])
        for span, root in self.roots:
            whitened = lapack.dtrtrs(root, values[span])[0]
            result[span] = lapack.dtrtrs(root, whitened, trans=1)[0]
        for span, _, whitening in self.whitenings:
            result[span] = whitening.matrix.T @ (whitening.matrix @ values[span])
        return result

    def covariance(self, values: Array) -> Array:
        """R @ values."""
        result, first = np.array(values), slice(self.layout.n_first)
        if self.series:
            result[first] = self.series.covariance(values[first])
        for span, root in self.roots:
            result[span] = root @ (root.T @ values[span])
        for span, _, whitening in self.whitenings:
            result[span] = whitening.covariance(values[span])
        return result
