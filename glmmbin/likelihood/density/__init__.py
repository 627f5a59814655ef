"""The rows' log-densities on many nodes or draws: from the family itself, or from tables."""
