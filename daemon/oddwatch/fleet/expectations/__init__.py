"""This package holds the models that say what each sensor of a peer group should read, and how far each reading is from
that.

The detectors decide which of those differences matter. `fleet.detectors.base` says what is meant by a *tuned* value.
"""
