"""This package holds the Numba kernels that scan the high-volume formats into columns."""
