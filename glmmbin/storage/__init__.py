"""Saved fits. docs/saved-fits.md describes the format."""

from glmmbin.storage.records import load, save

__all__ = ["load", "save"]
