"""This package turns findings into alert events.

A finding must last to fire (`conditions.py`), then joins an incident (`grouping.py`), and each change of an incident
becomes an event (`incident_events.py`). `tracker.py` runs that sequence.
"""
