"""Monte Carlo: from a Gaussian approximation to the exact likelihood."""
