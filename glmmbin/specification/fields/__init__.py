"""Where the levels of a field lie: at coordinates, or in a known matrix."""
