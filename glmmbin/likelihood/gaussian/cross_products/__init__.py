"""The closed form of a normal response, from sums over the rows that are taken once."""
