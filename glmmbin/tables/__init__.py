"""Users' tables, in whatever form, as plain columns."""

from glmmbin.tables.columns import Column, Factor
from glmmbin.tables.table import DataSource, ModelRows

__all__ = ["Column", "DataSource", "Factor", "ModelRows"]
