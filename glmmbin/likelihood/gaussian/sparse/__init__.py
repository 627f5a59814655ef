"""Solvers for equations whose factor is too large to be dense."""
