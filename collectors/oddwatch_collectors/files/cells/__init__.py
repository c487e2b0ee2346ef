"""This package parses the dates and numbers in cells as people write them."""
