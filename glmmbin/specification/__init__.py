"""From a formula and a table to a `Model`: a design, with the labels of its numbers."""

from glmmbin.specification.arguments import specify
from glmmbin.specification.building import build, fixed_matrix
from glmmbin.specification.model import Model, Specification

__all__ = ["Model", "Specification", "build", "fixed_matrix", "specify"]
