"""Gauss-Hermite quadrature for clustered, slope and nested models, level by level."""
