"""What a fit predicts: for rows, for marginal means, and as shares of variance."""
