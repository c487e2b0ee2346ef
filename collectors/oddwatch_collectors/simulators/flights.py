"""This module simulates flights between real airports, with a storm over one hub every three days."""

import asyncio
import math
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.collector import Sink
from oddwatch_collectors.files.external_sort import concatenate
from oddwatch_collectors.records.airports import airports
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch, join
from oddwatch_collectors.records.flights import CAUSES, FlightSchema
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_collectors.records.schema import calendar
from oddwatch_collectors.records.updates import ARRIVED, CANCELLED, DEPARTED, SCHEDULED
from oddwatch_collectors.simulators.rotations import Fleet, flight_minutes
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, now_ms

CALM_STEPS = 7 * 24
AIRPORTS = """ATL ORD DFW DEN LAX IAH PHX LAS DTW MSP SFO EWR CLT SLC MCO JFK BOS LGA SEA BWI PHL SAN MDW DCA
TPA MIA STL PDX BNA MCI AUS HNL MSY ABQ ANC BOI""".split()  # noqa: SIM905
CARRIERS = ["Q1", "Q2", "Q3", "Q4", "Q5", "Q6"]
_STORM_CYCLE_STEPS = 72
_STORM_START_STEPS = 3
_STORM_STEPS = 9
_HUBS = 5
_AGES = 900
"""The fleet repeats this many random ages."""
_REASONS = "", "carrier", "weather"
_POLL_MS = 5 * MINUTE_MS
_ANNOUNCED_AHEAD_MS = 2 * HOUR_MS


class SimulatedFlights:
    """`SimulatedFlights` produces an hour of finished flights at each step.

    The first storm begins three steps after the `CALM_STEPS` end. With `cascading`, a late aircraft may delay its next
    flight. Otherwise each delay is drawn on its own, and a flight gets only an aircraft that is there when it leaves.
    """

    def __init__(self, seed: int = 1, *, cascading: bool = False) -> None:
        self._random = np.random.default_rng(seed)
        self._schema = FlightSchema(UTC)
        self._step_number = 0
        self._traffic = 1 / (np.arange(len(AIRPORTS)) + 6)
        self._places = [airports()[code] for code in AIRPORTS]
        self._fleet_age = self._random.integers(0, 26, _AGES)
        self._fleet = Fleet(cascading=cascading)

    def storm(self) -> tuple[int, int] | None:
        """Return the index of the airport under a storm in the next step, and the storm's age in steps, or None."""
        cycle, age = divmod(self._step_number - CALM_STEPS - _STORM_START_STEPS, _STORM_CYCLE_STEPS)
        return ((cycle + 1) % _HUBS, age) if cycle >= 0 and age < _STORM_STEPS else None

    def notes(self, start: int) -> NoteBatch:
        """Return the operators' notes for the next step, which begins at `start`."""
        storm = self.storm()
        notes = []
        if storm and storm[1] % 3 == 0:
            text = (
                "Snow storm arriving, de-icing delays expected",
                "Ground stop for snow, flights cancelled",
                "Runways cleared, delays easing",
            )
            notes.append((start, AIRPORTS[storm[0]], text[storm[1] // 3]))
        elif self._random.random() < 0.08:
            text = ("Runway inspection finished", "Gate change for maintenance", "Crew shortage causing short delays")
            notes.append((start, AIRPORTS[self._random.integers(12)], text[self._random.integers(3)]))
        return NoteBatch(notes)

    def step(self, start: int) -> RecordBatch:
        """Advance by one step, and return the flights due in the hour from `start`, in milliseconds since the epoch."""
        random = self._random
        moment = datetime.fromtimestamp(start / SECOND_MS, UTC)
        offsets = [moment.astimezone(ZoneInfo(place.zone)).utcoffset() for place in self._places]
        offset = np.array([round(offset.total_seconds() * SECOND_MS) if offset else 0 for offset in offsets])
        awake = np.where((start + offset) // HOUR_MS % 24 >= 6, 1, 0.04)
        origin = np.repeat(np.arange(len(AIRPORTS)), random.poisson(330 * self._traffic * awake))
        count = len(origin)
        dest = random.choice(len(AIRPORTS), count, p=self._traffic / self._traffic.sum())
        dest = np.where(dest == origin, (dest + 1) % len(AIRPORTS), dest)

        rows = np.zeros(count, self._schema.dtype)
        rows["time"] = start + random.integers(0, 12, count) * 5 * MINUTE_MS
        for name, values in calendar(rows["time"] + offset[origin]).items():
            rows[name] = values
        rows["scheduled"] = rows["hour"] * 100 + rows["time"] // MINUTE_MS % 60
        rows["origin"], rows["dest"] = origin, dest
        rows["carrier"] = (origin + random.geometric(0.5, count)) % len(CARRIERS)
        rows["flight"] = np.arange(count)
        choices = random.integers(0, _AGES, count)
        lat, lon = np.array([(place.lat, place.lon) for place in self._places]).T
        rows["distance"] = np.rint(69 * np.hypot(lat[origin] - lat[dest], (lon[origin] - lon[dest]) * 0.78))
        self._fly(rows, choices)
        rows["age"] = self._fleet_age[rows["tail"] % _AGES]
        tails, rows["tail"] = np.unique(rows["tail"], return_inverse=True)
        self._step_number += 1
        names = {
            "origin": AIRPORTS,
            "dest": AIRPORTS,
            "carrier": CARRIERS,
            "flight": [str(n + 1) for n in range(count)],
            "tail": [f"SIM{n}" for n in tails.tolist()],
            "reason": list(_REASONS),
        }
        return RecordBatch(rows, names).take()

    def _fly(self, rows: NDArray[np.void], choices: NDArray[np.int64]) -> None:
        """Fill in the delays, their causes, the cancellations and the aircraft, which `choices` help to pick.

        Delays pile up through the day, and a storm also holds the flights that are bound for its airport.
        """
        random = self._random
        count = len(rows)
        hit = np.zeros(count)
        if storm := self.storm():
            airport, age = storm
            strength = math.sin(math.pi * (age + 1) / (_STORM_STEPS + 1))
            hit = strength * ((rows["origin"] == airport) + 0.5 * (rows["dest"] == airport))
        late = random.random(count) < 0.06 + 0.008 * rows["hour"] + 0.8 * hit
        delay = np.rint(random.normal(-2, 4, count) + late * random.exponential(35 + 90 * hit))
        arrival = delay + np.rint(random.normal(-3, 9, count))
        cancelled = random.random(count) < 0.01 + 0.55 * hit
        rows["tail"], waited = self._fleet.assign(rows, np.where(cancelled, np.nan, delay), choices)
        delay, arrival = delay + waited, arrival + waited
        weights = np.column_stack(
            [np.full(count, 3.0), 0.3 + 9 * hit, 2 + 2 * hit, np.full(count, 0.05), rows["hour"] / 4 + 0.1 + waited]
        )
        shares = random.gamma(weights / 4) + 1e-9
        minutes = random.multinomial(np.maximum(arrival, 0).astype(int), shares / shares.sum(axis=1, keepdims=True))
        for name, column in zip(CAUSES, minutes.T, strict=True):
            rows[name] = np.where((arrival >= 15) & ~cancelled, column, np.nan)
        rows["delay"], rows["arrival_delay"] = np.where(cancelled, np.nan, (delay, arrival))
        rows["cancelled"] = cancelled
        rows["reason"] = np.where(cancelled, np.where(hit > 0, _REASONS.index("weather"), _REASONS.index("carrier")), 0)


def as_updates(flights: RecordBatch, random: np.random.Generator) -> RecordBatch:
    """Return finished flights as the updates of a live feed.

    Each flight is announced two hours ahead. Then it is cancelled, or it leaves and later arrives.
    """
    like = RecordBatch(np.empty(0, FlightSchema(UTC).update_dtype), flights.names)
    whole = join([flights], like)
    rows, names = whole.rows, whole.names
    cancelled = rows["cancelled"] > 0
    announced, ended, arrived = rows.copy(), rows.copy(), rows[~cancelled]
    for name in ("arrival_delay", *CAUSES):
        announced[name] = ended[name] = np.nan
    announced[SEEN] = rows["time"] - _ANNOUNCED_AHEAD_MS
    announced[STATUS] = SCHEDULED
    announced["delay"] = np.nan
    announced["cancelled"] = 0
    announced["reason"] = len(names["reason"])
    ended[SEEN] = rows["time"] + MINUTE_MS * np.where(cancelled, random.integers(-110, 30, len(rows)), rows["delay"])
    ended[STATUS] = np.where(cancelled, CANCELLED, DEPARTED)
    arrived[SEEN] = arrived["time"] + MINUTE_MS * np.rint(arrived["delay"] + flight_minutes(arrived["distance"]))
    arrived[STATUS] = ARRIVED
    return RecordBatch(concatenate([announced, ended, arrived]), names | {"reason": [*names["reason"], ""]})


async def feed_flights(sink: Sink, seed: int, interval: float) -> None:
    """Feed a stream with simulated flights until cancelled, an hour of updates in every `interval` seconds.

    A new stream first gets a calm week of finished flights, dated from four weeks ago. A stream that has steps goes on
    from its last.
    """
    flights = await asyncio.to_thread(SimulatedFlights, seed, cascading=True)
    random = np.random.default_rng(seed)
    start = (now_ms() // DAY_MS - 28) * DAY_MS + 13 * HOUR_MS
    for hour in range(start, start + CALM_STEPS * HOUR_MS, HOUR_MS):
        notes, batch = flights.notes(hour), flights.step(hour)
        if sink.latest is None:
            await sink.send(notes)
            await sink.send(batch, whole_step=True)
    start = start + CALM_STEPS * HOUR_MS if sink.latest is None else (sink.latest // HOUR_MS + 3) * HOUR_MS
    coming: list[RecordBatch] = []
    for hour in range(start, 2**62, HOUR_MS):
        await sink.send(flights.notes(hour))
        coming.append(as_updates(flights.step(hour), random))
        waiting = join(coming, coming[0])
        polls = (waiting.rows[SEEN] - (hour - _ANNOUNCED_AHEAD_MS)) // _POLL_MS
        coming = [waiting.take(np.flatnonzero(polls >= HOUR_MS // _POLL_MS))]
        for poll in range(HOUR_MS // _POLL_MS):
            await sink.send(waiting.take(np.flatnonzero(np.maximum(polls, 0) == poll)), whole_step=True)
            await asyncio.sleep(interval * _POLL_MS / HOUR_MS if hour - _ANNOUNCED_AHEAD_MS >= start else 0)
