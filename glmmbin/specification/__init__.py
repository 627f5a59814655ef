"""From a formula and a table to a `Model`: a design, with the labels of its numbers."""

from glmmbin.specification.model import Model, Specification, build, fixed_matrix, specify

__all__ = ["Model", "Specification", "build", "fixed_matrix", "specify"]
