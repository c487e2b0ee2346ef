"""This package sorts nodes into peer groups, and scores each group."""
