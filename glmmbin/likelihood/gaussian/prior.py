"""The prior of one part's u: N(0, R), where R is the identity except over a field's levels."""

import numpy as np
from scipy.linalg import lapack

from glmmbin._arrays import Array
from glmmbin.likelihood.gaussian.layout import Layout


class Prior:
    """The prior, through R's root only, since its inverse may be too ill-conditioned to form."""

    def __init__(self, layout: Layout, params: Array) -> None:
        self.layout, design = layout, layout.design
        self.roots: list[tuple[slice, Array]] = []  # for each column of a field
        for k, term in enumerate(design.terms):
            if term.field:
                rho = params[design.term_rho[k]]
                key, root = layout.last_roots.get(k, (None, rho))
                if key != rho.tobytes():
                    root = term.field.root(rho)
                    layout.last_roots[k] = rho.tobytes(), root
                self.roots += [(span, root) for span in layout.spans[design.term_columns[k]]]

    def precision(self, values: Array) -> Array:
        """inv(R) @ values, which is zero for a flat term."""
        result = (self.layout.prior * values.T).T
        for span, root in self.roots:
            whitened = lapack.dtrtrs(root, values[span])[0]
            result[span] = lapack.dtrtrs(root, whitened, trans=1)[0]
        return result

    def covariance(self, values: Array) -> Array:
        """R @ values."""
        result = np.array(values)
        for span, root in self.roots:
            result[span] = root @ (root.T @ values[span])
        return result
