"""Covariances: a `Structure` among the effects of one level, and a `Field` between the levels."""

from glmmbin.covariance.base import Structure
from glmmbin.covariance.diagonal import Diagonal
from glmmbin.covariance.field import Field
from glmmbin.covariance.flat import Flat
from glmmbin.covariance.spatial import Spatial
from glmmbin.covariance.unstructured import Unstructured

__all__ = ["STRUCTURES", "Field", "Flat", "Spatial", "Structure"]

# Keyed by the bar that selects the structure in a formula.
STRUCTURES: dict[str, type[Structure]] = {"|": Unstructured, "||": Diagonal}
