"""Models of independent clusters, on a Dask data frame whose rows stay on the workers."""

from glmmbin.partitioned.table import Partitions, is_dask

__all__ = ["Partitions", "is_dask"]
