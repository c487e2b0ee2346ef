"""This package presents each type of file as a header and rows of text cells."""
