"""The frozen arrays of one model, and the structure that they reveal."""

from glmmbin.design.design import Design, RandomTerm

__all__ = ["Design", "RandomTerm"]
