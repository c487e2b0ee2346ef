"""These tests guard the finding of disruptions on the project's own simulator, and need nothing from ../shared.

The simulator gives a calm week, and then a storm of nine hours over another hub every third day. The bounds are
just above what was measured: a mean lag of 75 minutes on finished flights, and 95 minutes on a feed of updates.
"""

from typing import NamedTuple

import numpy as np
import pytest

from oddwatch.pipeline.inputs import Data
from oddwatch_collectors.records.batch import SEEN, join
from oddwatch_collectors.simulators.flights import AIRPORTS, CALM_STEPS, SimulatedFlights, as_updates
from oddwatch_collectors.times import HOUR_MS, parse_time
from tests.rig.flights import LATER, START, FlightStream

pytestmark = pytest.mark.slow

FIRST_HOUR = START + 13 * HOUR_MS
"""Starting at 13:00 UTC puts each storm in the daytime of the United States."""
HUBS = set(AIRPORTS[:5])
AFTERMATH_HOURS = 18
"""Every alert about a storm must have resolved this long after the storm began."""


class Storm(NamedTuple):
    hub: str
    start: int


def simulate(hours):
    """Return a batch of finished flights for each hour, and the storms in those hours."""
    simulator = SimulatedFlights(seed=1)
    batches, storms = [], []
    for start in range(FIRST_HOUR, FIRST_HOUR + hours * HOUR_MS, HOUR_MS):
        airport, age = simulator.storm() or (None, None)
        if age == 0:
            storms.append(Storm(AIRPORTS[airport], start))
        batches.append(simulator.step(start))
    return batches, storms


def check_storms(events, storms, longest_mean_lag_hours, most_other_airports):
    """Check that each storm is one prompt alert about its hub, and that no calm hub and no calm hour has an alert."""
    explained, lags = [], []
    for storm in storms:
        during = [event for event in events if 0 <= parse_time(event.time) - storm.start <= AFTERMATH_HOURS * HOUR_MS]
        about_hub = [event for event in during if storm.hub in event.entities]
        assert about_hub, f"the storm over {storm.hub} was missed"
        first = about_hub[0]
        assert (first.state, first.kind, first.entities[0]) == ("firing", "disruption", storm.hub)
        lags.append((parse_time(first.time) - storm.start) / HOUR_MS)
        assert ({event.id for event in about_hub}, about_hub[-1].state) == ({first.id}, "resolved")
        assert "critical" in {event.severity for event in about_hub}
        assert {name for event in during for name in event.entities} & HUBS == {storm.hub}
        explained += during
    assert explained == events
    assert np.mean(lags) <= longest_mean_lag_hours, lags
    # A storm also holds the flights that are bound for its hub, so an alert may name one of their origins.
    other_airports = {name for event in events for name in event.entities} & (set(AIRPORTS) - HUBS)
    assert len(other_airports) <= most_other_airports


def test_each_storm_is_found_in_finished_flights_and_calm_hubs_are_quiet():
    batches, storms = simulate(CALM_STEPS + 7 * 24)
    stream = FlightStream()
    for batch in batches:
        stream.apply(Data(0, batch, whole_step=True))
    assert [storm.hub for storm in storms] == ["ORD", "DFW", "DEN"]
    check_storms(stream.events, storms, longest_mean_lag_hours=1.3, most_other_airports=1)


def test_a_storm_is_found_in_a_feed_of_updates_and_calm_hubs_are_quiet():
    batches, storms = simulate(CALM_STEPS + 30)
    stream = FlightStream()
    for batch in batches[: CALM_STEPS - 24]:
        stream.apply(Data(0, batch, whole_step=True))
    random = np.random.default_rng(1)
    hourly = [as_updates(batch, random) for batch in batches[CALM_STEPS - 24 :]]
    updates = join(hourly, hourly[0])
    hour_seen = (updates.rows[SEEN].astype(np.int64) - FIRST_HOUR) // HOUR_MS
    # The last hours are left out, since the feed would thin out in them as if it had stalled.
    for hour in range(hour_seen.min(), len(batches) - 2):
        stream.apply(Data(LATER, updates.take(np.flatnonzero(hour_seen == hour)), whole_step=True))
    assert [storm.hub for storm in storms] == ["ORD"]
    check_storms(stream.events, storms, longest_mean_lag_hours=1.75, most_other_airports=0)
