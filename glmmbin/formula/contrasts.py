"""R's codings of a factor, other than the treatment contrasts of the default."""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.tables.columns import Contrasts


def _numbered(matrix: Array) -> Contrasts:
    return Contrasts(matrix, [str(k + 1) for k in range(matrix.shape[1])])


def sum_to_zero(levels: int) -> Contrasts:
    return _numbered(np.vstack([np.eye(levels - 1), -np.ones(levels - 1)]))


def polynomial(scores: Array, degree: int) -> Contrasts:
    """Orthonormal polynomials in the levels' scores."""
    columns = [np.full(len(scores), len(scores) ** -0.5)]
    for _ in range(degree):
        column = (scores - scores.mean()) * columns[-1]
        for _ in range(2):  # once more, for what rounding left
            column = column - np.transpose(columns) @ (np.array(columns) @ column)
        columns.append(column / np.linalg.norm(column))
    names = [".L", ".Q", ".C", *(f"^{k}" for k in range(4, degree + 1))]
    return Contrasts(np.transpose(columns[1:]), names[:degree])
