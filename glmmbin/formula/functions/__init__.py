"""The functions and operators that a formula may call. Nothing else is ever run."""
