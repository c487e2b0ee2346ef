"""This package reads the local machine's own sensors for `oddwatch agent`."""
