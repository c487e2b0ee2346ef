"""Sort readings that arrive in any order into steps, by the data's own time."""

from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from oddwatch.fleet.assembly.catch_up import CatchUpPolicy, WindowState, is_present
from oddwatch.fleet.assembly.clock_jumps import ClockJumps
from oddwatch.fleet.assembly.missing_series import MissingSeries
from oddwatch.fleet.assembly.pivot import middle_time, renumbered, table
from oddwatch.fleet.assembly.watermarks import MAX_WAIT_STEPS, Watermarks
from oddwatch.fleet.assembly.window import Window, by_window, latest_of_each, windows_of
from oddwatch.model.rewind import NEVER, Rewind
from oddwatch.model.step import Step, count_readings
from oddwatch.model.stored import stored
from oddwatch_collectors.batch import READING, Batch, Names, Readings, lower_median
from oddwatch_collectors.files.external_sort import concatenate
from oddwatch_scoring.arrays import Ints, Mask

_PATIENCE = 4
"""In grace periods: how long a window waits that lacks some of its readings."""
_MAX_WINDOWS = 4096
_MAX_PARTS = 256
_MAX_PENDING = 20_000_000
_MAX_LABELS = 64
_FEW_NAMES = 1000
_NOTICEABLE_SKEW = 5000


def whole_step(batch: Batch) -> Step:
    entities, sensors, values = batch.table()
    return Step(batch.middle_time(), entities, sensors, values, batch.labels, batch.units, {})


@stored(
    "assembler",
    "width entities sensors clocks laggards catch_up jumps windows carried labels units closed last_size "
    "most_heard kept_names",
    version=2,
)
class Assembler:
    """Windows are `step` long, counted from the epoch, and one that holds no reading is no step.

    A window closes when most entities have moved past it, unless senders are catching up, or through `close_quiet`.
    A step keeps the latest reading of each sensor, and is stamped with its readings' median time.
    """

    def __init__(self, step: float, grace: float, max_entities: int, max_sensors: int, catch_up: float = 300) -> None:
        self._grace = round(grace * 1000)
        self._room = {"entity": 2 * max_entities, "sensor": 2 * max_sensors}
        self.width = round(step * 1000)
        self.entities, self.sensors = Names(), Names()
        self.clocks, self.laggards, self.jumps = Watermarks(), MissingSeries(), ClockJumps()
        self.catch_up = CatchUpPolicy(_PATIENCE * self._grace, round(catch_up * 1000))
        self.windows: dict[int, Window] = {}
        self.carried: list[Readings] = []
        """Just too late for the last step. They fill gaps in the next, so a slow clock is not silence."""
        self.labels: dict[str, dict[str, str]] = {}
        self.units: dict[str, str] = {}
        self.closed = NEVER
        self.last_size = 0
        self.most_heard = 0
        self.kept_names = 0
        """How many were left when names were last forgotten."""
        self._dropped: Counter[str] = Counter()
        self._late: list[Readings] = []
        self._rewind: Rewind | None = None

    @property
    def waiting(self) -> int:
        return sum(map(_size, self._parts()))

    def take_dropped(self) -> Counter[str]:
        dropped, self._dropped = +self._dropped, Counter()
        return dropped

    def take_late(self) -> Batch | None:
        """The readings that the last input brought, or showed to be, too late for any step."""
        late, self._late = self._batch(self._late), []
        return late

    def take_rewind(self) -> Rewind | None:
        """If the fleet's clocks went back with the last input. The steps that it closed were under the old time."""
        rewind, self._rewind = self._rewind, None
        return rewind

    def add(self, batch: Batch, now: int) -> list[Step]:
        self.catch_up.hear(now)
        readings, burst = self._intern(batch), False
        if len(readings):
            burst = self.clocks.note(readings, self.width, now)
            if windows_of(readings, self.width)[0] <= self.closed:
                window = readings["time"] // self.width
                steps = self._go_back(readings, window, now)
                self._file_late(readings, window, now)
                if steps is not None:
                    return steps
            else:
                self._file(readings, now)
        front = self._front(now)
        self.catch_up.live |= is_present(front, now // self.width)
        steps = self._close_before(front, now, lambda number, following: self._is_held(number, following, burst, now))
        self._evict(now)
        return steps

    def patience(self, now: int) -> float | None:
        """Seconds of quiet after which `close_quiet` is due, or None if it would close nothing."""
        front = self._front(now + self._grace)
        if not any(window <= front for window in self.windows):
            return None
        size = self.windows[front].size if front in self.windows else 0
        return self._grace / 1000 * (1 if size >= 0.95 * self.last_size and not self.is_waiting else _PATIENCE)

    @property
    def is_waiting(self) -> bool:
        """Whether a window is held open for senders that lag."""
        return self.catch_up.on

    def close_quiet(self, now: int) -> list[Step]:
        """Close what most entities have reached. A window that only a fast clock is in stays open."""
        self.catch_up.live = False
        return self._close_before(self._front(now) + 1, now)

    def abandon(self) -> Batch | None:
        """Give up all the readings that wait."""
        waiting = self._batch(self._parts())
        self.windows, self.carried = {}, []
        self.clocks.cells["heard"] = NEVER
        self._compact()
        return waiting

    def resume(self, step: float) -> None:
        """Change the step's length, keeping the readings that wait."""
        self.laggards.grow(len(self.entities), len(self.sensors))
        width = round(step * 1000)
        if width != self.width:
            parts = [part for window in self.windows.values() for part in window.parts]
            reached = self.clocks.cells["reached"]
            reached[reached > NEVER] = reached[reached > NEVER] * self.width // width
            if self.closed > NEVER:
                self.closed = (self.closed + 1) * self.width // width - 1
            self.width, self.windows, self.jumps = width, {}, ClockJumps()
            for readings, arrived in parts:
                self._file(readings, arrived)

    def _batch(self, parts: list[Readings]) -> Batch | None:
        readings = np.concatenate([np.empty(0, READING), *parts])
        readings = readings[~np.isnan(readings["value"])]
        return Batch(readings, list(self.entities), list(self.sensors), units=self.units) if len(readings) else None

    def _parts(self) -> list[Readings]:
        return [*self.carried, *(part for window in self.windows.values() for part in window.readings)]

    def _intern(self, batch: Batch) -> Readings:
        full = len(self.entities) >= self._room["entity"] or len(self.sensors) >= self._room["sensor"]
        if full or len(self.entities) > 2 * self.kept_names + _FEW_NAMES:
            self._compact()
        entities, all_entities = _codes(self.entities, batch.entities, self._room["entity"])
        sensors, all_sensors = _codes(self.sensors, batch.sensors, self._room["sensor"])
        readings, whole = renumbered(batch.readings, entities, sensors), all_entities and all_sensors
        self.clocks.grow(len(self.entities))
        self.laggards.grow(len(self.entities), len(self.sensors))
        self._label(batch.labels if whole else {e: own for e, own in batch.labels.items() if e in self.entities})
        self.units |= {sensor: unit for sensor, unit in batch.units.items() if sensor in self.sensors}
        if whole:
            return readings
        kept = (readings["entity"] >= 0) & (readings["sensor"] >= 0)
        self._dropped["over_limit"] += _size(readings[~kept])
        return readings[kept]

    def _label(self, given: dict[str, dict[str, str]]) -> None:
        earlier = {entity: self.labels[entity] for entity in filter(self.labels.__contains__, given)}
        self.labels |= given
        self.labels |= {e: own | given[e] for e, own in earlier.items() if own != given[e] and len(own) <= _MAX_LABELS}

    def _compact(self) -> None:
        """Make room for new names by forgetting those that are no longer heard."""
        parts = self._parts()
        used = self.laggards.cells(parts) | (self.laggards.age == 0)
        entities, sensors = self.clocks.active() | used.any(axis=1), used.any(axis=0)
        for column, kept in (("entity", entities), ("sensor", sensors)):
            numbers = np.cumsum(kept) - 1
            for part in parts:
                part[column] = numbers[part[column]]
        self.entities, self.sensors = _only(self.entities, entities), _only(self.sensors, sensors)
        self.clocks.cells, self.kept_names = self.clocks.cells[entities], len(self.entities)
        self.laggards.keep(entities, sensors)
        self.labels = {entity: labels for entity, labels in self.labels.items() if entity in self.entities}
        self.units = {sensor: unit for sensor, unit in self.units.items() if sensor in self.sensors}

    def _front(self, now: int) -> int:
        return self.clocks.front(now // self.width, now - self._grace)

    def _go_back(self, readings: Readings, window: Ints, now: int) -> list[Step] | None:
        """If the fleet would otherwise be late for good, follow it back. Returns the last steps of the old time."""
        clocks, present, latest = self.clocks, now / self.width, self.clocks.latest() // self.width
        behind = clocks.recent() & (latest < self.closed - 1)
        own = behind[readings["entity"]]
        if 2 * behind.sum() <= clocks.active().sum() or not own.any():
            return None
        reached = lower_median(latest[behind])
        first = min(int(np.quantile(window[own], 0.1, method="lower")), reached)
        # The second case is of a wrong clock that was heard before the fleet.
        if not self.jumps.has_gone_back(self.closed, first, reached, present) and behind.sum() <= 2 * self.most_heard:
            return None
        sighting = self.jumps.sighting
        full = [number for number, own in self.windows.items() if 2 * own.count_entities() > behind.sum()]
        steps = self._close_before(max(full, default=NEVER) + 1, now)
        self.jumps.sighting = sighting
        self._rewind = self.jumps.rewind(self.closed, present).in_milliseconds(self.width)
        waiting = [part for n in list(self.windows) if self._rewind.by for part in self.windows.pop(n).readings]
        self._late, self.carried = [*self._late, *self.carried, *waiting], []
        for part in self._late:
            part["time"] -= self._rewind.by
        # A window of which some is already in history is left to history.
        behind[readings["entity"]] = False
        self.closed = reached if (latest[behind] >= first).any() else first - 1
        clocks.cells["reached"], clocks.cells["used"] = np.minimum(latest, reached), (self.closed + 1) * self.width
        return steps

    def _file_late(self, readings: Readings, window: Ints, now: int) -> None:
        late = window <= self.closed
        carry = (window == self.closed) & (readings["time"] > self.clocks.cells["used"][readings["entity"]])
        self._late.append(readings[late & ~carry])
        self.carried.append(readings[carry])
        if len(self.carried) > 64:
            self.carried = [self._latest(self.carried)]
        self._file(readings[~late], now)

    def _file(self, readings: Readings, now: int) -> None:
        for number, part in by_window(readings, self.width):
            window = self.windows.setdefault(number, Window([], self.clocks.count, now))
            window.parts.append((part, now))
            self.laggards.note(number, part)
            if len(window.parts) > _MAX_PARTS:
                repeats = window.size > 2 * self.laggards.age.size
                window.parts = [(self._latest(window.readings) if repeats else concatenate(window.readings), now)]

    def _latest(self, parts: list[Readings]) -> Readings:
        kept = latest_of_each(parts)
        self._dropped["superseded"] += sum(map(_size, parts)) - _size(kept)
        return kept

    def _evict(self, now: int) -> None:
        total = sum(map(len, self._parts()))
        far = max(self.closed + MAX_WAIT_STEPS, now // self.width)
        for number in sorted(self.windows, reverse=True):
            stale = number > far and self.clocks.count - self.windows[number].opened > MAX_WAIT_STEPS
            if stale or len(self.windows) > _MAX_WINDOWS or total > _MAX_PENDING:
                window = self.windows.pop(number)
                self._dropped["ahead"] += sum(map(_size, window.readings))
                total -= window.size

    def _is_held(self, number: int, following: int, burst: bool, now: int) -> bool:
        window = self.windows[number]
        next_begun = self.windows[following].begun if following in self.windows else now
        passed = WindowState(
            opened=window.begun,
            touched=window.parts[-1][1],
            age=now - number * self.width,
            was_present=is_present(number, window.begun // self.width),
            hasty=next_begun - window.begun < (following - number) * self.width / 2,
            burst=burst,
            share_missing=lambda: self.laggards.share_missing(number, [*self.carried, *window.readings]),
        )
        return (
            self.catch_up.holds(passed, now)
            and len(self.windows) <= _MAX_WINDOWS / 2
            and sum(map(len, self._parts())) <= _MAX_PENDING / 2
        )

    def _close_before(self, limit: int, now: int, is_held: Callable[[int, int], bool] | None = None) -> list[Step]:
        """`is_held` takes a window and the next."""
        steps, passed = [], sorted(window for window in self.windows if window < limit)
        for window, following in pairwise([*passed, limit]):
            if is_held and is_held(window, following):
                break
            steps.append(self._close(window, now))
        else:
            self.catch_up.on = False
        if steps:
            self.catch_up.live |= is_present(self.closed, now // self.width)
            self.clocks.move_on(len(steps), [self.closed, *self.windows])
        return steps

    def _close(self, window: int, now: int) -> Step:
        parts = self.windows.pop(window).parts
        own = [part for part, _ in parts]
        carried, names, used = self._gap_fillers(window, own), list(self.entities), self.clocks.cells["used"].copy()
        found = table([carried, *own], names, list(self.sensors), used)
        labels = self.labels
        self._dropped["superseded"] += found.size - count_readings(found.values)
        self.clocks.cells["used"] = used
        self.laggards.close(found.present)
        self.jumps.close(self.closed, window, now / self.width)
        self.closed, self.labels, self.last_size = window, {}, sum(map(len, own))
        self.most_heard = max(self.most_heard, len(found.entities))
        skew = self.clocks.skew(parts)
        noticed = {names[row]: float(skew[row]) / 1000 for row in np.flatnonzero(np.abs(skew) >= _NOTICEABLE_SKEW)}
        return Step(middle_time(own), found.entities, found.sensors, found.values, labels, self.units, noticed)

    def _gap_fillers(self, window: int, own: list[Readings]) -> Readings:
        """Of the carried readings, those that this step has no use for and the last step lacked are late."""
        carried, self.carried = np.concatenate([np.empty(0, READING), *self.carried]), []
        if len(carried) == 0:
            return carried
        series, adjacent = (carried["entity"], carried["sensor"]), window == self.closed + 1
        late: Mask = (self.laggards.age[series] > 0) & (self.laggards.cells(own)[series] | (not adjacent))
        self._late.append(carried[late])
        if adjacent:
            return carried[~late]
        self._dropped["superseded"] += _size(carried[~late])
        return carried[:0]


def _codes(known: Names, names: list[str], room: int) -> tuple[Ints, bool]:
    """And whether there was surely room for all. A name for which there is none has -1."""
    if len(known) + len(names) <= room:
        return np.fromiter(map(known.__getitem__, names), np.int64, len(names)), True
    return np.array([known[name] if len(known) < room else known.get(name, -1) for name in names], np.int64), False


def _size(readings: Readings) -> int:
    return Batch(readings, [], []).size()


def _only(names: Names, kept: Mask) -> Names:
    return Names({name: index for index, name in enumerate(n for n, keep in zip(names, kept, strict=True) if keep)})
