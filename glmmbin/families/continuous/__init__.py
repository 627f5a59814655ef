"""The families of measurements and proportions."""
