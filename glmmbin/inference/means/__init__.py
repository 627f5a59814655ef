"""Means, trends and effects of treatments, and the comparisons between them."""
