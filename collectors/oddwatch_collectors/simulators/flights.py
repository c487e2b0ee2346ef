"""Made-up flights between real airports, with a storm over one hub every few days."""

import asyncio
import math
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from oddwatch_collectors.collector import Sink
from oddwatch_collectors.files.external_sort import concatenate
from oddwatch_collectors.records.airports import airports
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch, join
from oddwatch_collectors.records.flights import CAUSES, FlightSchema
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_collectors.records.schema import calendar
from oddwatch_collectors.records.updates import ARRIVED, CANCELLED, DEPARTED, SCHEDULED
from oddwatch_collectors.times import now_ms

HOUR = 3_600_000
CALM_STEPS = 7 * 24
AIRPORTS = """ATL ORD DFW DEN LAX IAH PHX LAS DTW MSP SFO EWR CLT SLC MCO JFK BOS LGA SEA BWI PHL SAN MDW DCA
TPA MIA STL PDX BNA MCI AUS HNL MSY ABQ ANC BOI""".split()  # noqa: SIM905
CARRIERS = ["Q1", "Q2", "Q3", "Q4", "Q5", "Q6"]
_STORM_CYCLE, _STORM_START, _STORM_STEPS = 72, 3, 9
_HUBS = 5
_MINUTE, _POLL, _NOTICE = 60_000, 300_000, 2 * HOUR


class SimulatedFlights:
    """An hour a step. The first storm begins three steps after the calm ones end."""

    def __init__(self, seed: int = 1) -> None:
        self._random = np.random.default_rng(seed)
        self._schema = FlightSchema(UTC)
        self._count = 0
        self._size = 1 / (np.arange(len(AIRPORTS)) + 6)
        self._places = [airports()[code] for code in AIRPORTS]
        self._fleet_age = self._random.integers(0, 26, 900)

    def storm(self) -> tuple[int, int] | None:
        """The airport under a storm in the next step, and the storm's age in steps."""
        cycle, age = divmod(self._count - CALM_STEPS - _STORM_START, _STORM_CYCLE)
        return ((cycle + 1) % _HUBS, age) if cycle >= 0 and age < _STORM_STEPS else None

    def notes(self, start: int) -> NoteBatch:
        storm, notes = self.storm(), []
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
        random, storm = self._random, self.storm()
        moment = datetime.fromtimestamp(start / 1000, UTC)
        offsets = [moment.astimezone(ZoneInfo(place.zone)).utcoffset() for place in self._places]
        offset = np.array([round(o.total_seconds() * 1000) if o else 0 for o in offsets])
        awake = np.where((start + offset) // HOUR % 24 >= 6, 1, 0.04)
        origin = np.repeat(np.arange(len(AIRPORTS)), random.poisson(330 * self._size * awake))
        count = len(origin)
        dest = random.choice(len(AIRPORTS), count, p=self._size / self._size.sum())
        dest = np.where(dest == origin, (dest + 1) % len(AIRPORTS), dest)

        rows = np.zeros(count, self._schema.dtype)
        rows["time"] = start + random.integers(0, 12, count) * 300_000
        for name, values in calendar(rows["time"] + offset[origin]).items():
            rows[name] = values
        rows["scheduled"] = rows["hour"] * 100 + rows["time"] // 60_000 % 60
        rows["origin"], rows["dest"], rows["carrier"] = origin, dest, (origin + random.geometric(0.5, count)) % 6
        rows["flight"], rows["tail"] = np.arange(count), random.integers(0, 900, count)
        rows["age"] = self._fleet_age[rows["tail"]]
        lat, lon = np.array([(place.lat, place.lon) for place in self._places]).T
        rows["distance"] = np.rint(69 * np.hypot(lat[origin] - lat[dest], (lon[origin] - lon[dest]) * 0.78))

        # Delays pile up through the day, and a storm also holds the flights bound for it.
        hit = np.zeros(count)
        if storm:
            hit = math.sin(math.pi * (storm[1] + 1) / (_STORM_STEPS + 1)) * (
                (origin == storm[0]) + 0.5 * (dest == storm[0])
            )
        late = random.random(count) < 0.06 + 0.008 * rows["hour"] + 0.8 * hit
        delay = np.rint(random.normal(-2, 4, count) + late * random.exponential(35 + 90 * hit))
        arrival = delay + np.rint(random.normal(-3, 9, count))
        cancelled = random.random(count) < 0.01 + 0.55 * hit
        weights = np.column_stack(
            [np.full(count, 3.0), 0.3 + 9 * hit, 2 + 2 * hit, np.full(count, 0.05), rows["hour"] / 4 + 0.1]
        )
        shares = random.gamma(weights / 4) + 1e-9
        minutes = random.multinomial(np.maximum(arrival, 0).astype(int), shares / shares.sum(axis=1, keepdims=True))
        for name, column in zip(CAUSES, minutes.T, strict=True):
            rows[name] = np.where((arrival >= 15) & ~cancelled, column, np.nan)
        rows["delay"], rows["arrival_delay"] = np.where(cancelled, np.nan, (delay, arrival))
        rows["cancelled"], rows["reason"] = cancelled, cancelled * (1 + (hit > 0))
        self._count += 1
        names = {
            "origin": AIRPORTS,
            "dest": AIRPORTS,
            "carrier": CARRIERS,
            "flight": [str(n + 1) for n in range(count)],
        }
        names |= {"tail": [f"SIM{n}" for n in range(900)], "reason": ["", "carrier", "weather"]}
        return RecordBatch(rows, names).take()


def as_updates(flights: RecordBatch, random: np.random.Generator) -> RecordBatch:
    """Each flight is announced two hours ahead. Then it is cancelled, or it leaves and later arrives."""
    like = RecordBatch(np.empty(0, FlightSchema(UTC).update_dtype), flights.names)
    rows, names = (whole := join([flights], like)).rows, whole.names
    cancelled = rows["cancelled"] > 0
    announced, ended, arrived = rows.copy(), rows.copy(), rows[~cancelled]
    for name in ("arrival_delay", *CAUSES):
        announced[name] = ended[name] = np.nan
    announced[SEEN], announced[STATUS] = rows["time"] - _NOTICE, SCHEDULED
    announced["delay"], announced["cancelled"] = np.nan, 0
    announced["reason"] = len(names["reason"])
    ended[SEEN] = rows["time"] + _MINUTE * np.where(cancelled, random.integers(-110, 30, len(rows)), rows["delay"])
    ended[STATUS] = np.where(cancelled, CANCELLED, DEPARTED)
    arrived[SEEN] = arrived["time"] + _MINUTE * np.rint(arrived["delay"] + 40 + arrived["distance"] / 8)
    arrived[STATUS] = ARRIVED
    return RecordBatch(concatenate([announced, ended, arrived]), names | {"reason": [*names["reason"], ""]})


async def fly(sink: Sink, seed: int, interval: float) -> None:
    """A calm week of finished flights comes at once. From then on an hour of updates passes in each interval.

    It begins on a morning some weeks ago, or where the stream has got to.
    """
    flights, random = await asyncio.to_thread(SimulatedFlights, seed), np.random.default_rng(seed)
    start = (now_ms() // (24 * HOUR) - 28) * 24 * HOUR + 13 * HOUR
    for hour in range(start, start + CALM_STEPS * HOUR, HOUR):
        notes, batch = flights.notes(hour), flights.step(hour)
        if sink.latest is None:
            await sink.send(notes)
            await sink.send(batch, whole_step=True)
    start = start + CALM_STEPS * HOUR if sink.latest is None else (sink.latest // HOUR + 3) * HOUR
    coming: list[RecordBatch] = []
    for hour in range(start, 2**62, HOUR):
        await sink.send(flights.notes(hour))
        coming.append(as_updates(flights.step(hour), random))
        waiting = join(coming, coming[0])
        polls = (waiting.rows[SEEN] - (hour - _NOTICE)) // _POLL
        coming = [waiting.take(np.flatnonzero(polls >= HOUR // _POLL))]
        for poll in range(HOUR // _POLL):
            await sink.send(waiting.take(np.flatnonzero(np.maximum(polls, 0) == poll)), whole_step=True)
            await asyncio.sleep(interval * _POLL / HOUR * (hour - _NOTICE >= start))
