"""The exact likelihood of crossed groupings that are too large for a factor."""
