"""Variances, degrees of freedom, tests and the bootstrap: NumPy in, NumPy out."""
