"""Profile likelihoods, and the intervals from them."""
