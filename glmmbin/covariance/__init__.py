"""Covariances: a `Structure` among the effects of one level, and a `Field` between the levels."""

from glmmbin.covariance.base import Structure
from glmmbin.covariance.diagonal import Diagonal
from glmmbin.covariance.field import Field
from glmmbin.covariance.flat import Flat
from glmmbin.covariance.spatial import Spatial
from glmmbin.covariance.unstructured import Unstructured

__all__ = ["BARS", "STRUCTURES", "Field", "Flat", "Spatial", "Structure"]

STRUCTURES: dict[str, type[Structure]] = {kind.name: kind for kind in (Unstructured, Diagonal)}
BARS = {"|": Unstructured.name, "||": Diagonal.name}  # lme4's short forms of two calls
