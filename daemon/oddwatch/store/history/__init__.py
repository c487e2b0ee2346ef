"""This package holds the tables of `history.db`, which the dashboard looks back through."""
