"""Given the parameters, the posterior of u, and from it the likelihood with its derivatives."""
