"""This package compiles or loads the Numba kernels that a stream needs, so that its first step need not wait."""
