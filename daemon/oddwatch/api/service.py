"""The readiness probe has moved to `probes.py`."""

from oddwatch.api.probes import ready as ready
