"""This package finds the kinds of hardware in a fleet that has no peer groups configured."""
