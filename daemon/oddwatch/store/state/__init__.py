"""This package holds the tables of `state.db`, which share a file so that one transaction can change several."""
