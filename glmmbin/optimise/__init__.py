"""Newton's method, boundaries, and the error that is left in estimates and standard errors."""
