"""This package turns a fleet's readings into frames and alert events.

It does no I/O and reads no clock, so a replay gives the same results. Start at `pipeline.py`, then `scorer.py`.
"""
