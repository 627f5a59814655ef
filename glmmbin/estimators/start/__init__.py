"""What comes before a search: starting values, and the check that a maximum exists."""
