"""The formula language: its syntax, its term algebra, and the functions that it may call."""
