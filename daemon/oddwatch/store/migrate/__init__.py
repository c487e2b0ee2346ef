"""This package upgrades what earlier releases stored: their tables, their checkpoints and their firing alerts."""
