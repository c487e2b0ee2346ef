"""Find the kinds of hardware in a fleet that has no groups configured."""
