"""The families of counts."""

from glmmbin.families.counts.base import CountFamily

__all__ = ["CountFamily"]
