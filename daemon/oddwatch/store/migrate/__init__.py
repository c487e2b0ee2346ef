"""This package opens what earlier releases stored."""
