"""This package sorts readings that arrive in any order into steps."""
