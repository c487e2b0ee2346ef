"""This package works out which column of a table holds what, and reads the table as readings."""
