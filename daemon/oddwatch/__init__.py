"""This package is the Oddwatch daemon and its commands, which score streams of readings and raise alerts."""

from importlib.metadata import version

__version__ = version("oddwatch")
