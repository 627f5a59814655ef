"""Gaussian approximations to the posterior of u, for any design: Laplace's and EP's."""
