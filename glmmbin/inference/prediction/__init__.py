"""What a fit predicts: for rows, for a grid of them, and as shares of variance."""
