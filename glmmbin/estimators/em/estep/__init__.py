"""E-steps for the EM back ends: samplers of the missing data, and the expectations they give."""
