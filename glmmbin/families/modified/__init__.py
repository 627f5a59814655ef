"""Families that are made from another: with a new link, without zeros, or with more of them."""
