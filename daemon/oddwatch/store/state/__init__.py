"""This package holds the tables of `state.db`, which must all change in one transaction."""
