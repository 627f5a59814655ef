"""Users' tables, in whatever form, as plain columns."""

from glmmbin.tables.columns import Column, Factor
from glmmbin.tables.table import Kept, Table

__all__ = ["Column", "Factor", "Kept", "Table"]
