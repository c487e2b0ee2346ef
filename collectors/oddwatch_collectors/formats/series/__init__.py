"""This package gives each labelled series its node and sensor name."""
