"""This module presents a live feed's overdue flights as a table, so that queries treat them like stored records."""

import numpy as np

from oddwatch.analytics.live_flights import LiveFlights
from oddwatch.analytics.table import TableSnapshot


def overdue_table(flights: LiveFlights) -> TableSnapshot:
    """Return the overdue flights. The `delay` of each is the minutes that it has waited so far, not its estimate."""
    rows = np.flatnonzero(~np.isnan(flights.overdue))
    batch = flights.batch.take(rows)
    columns = {name: batch.rows[name] for name in batch.rows.dtype.names or ()}
    return TableSnapshot(columns | {"delay": flights.overdue[rows]}, batch.names, 0, batch.rows.dtype)
