"""Sort readings that arrive in any order into steps, by the data's own time."""

from collections import Counter
from dataclasses import replace

import numpy as np

from oddwatch.terms.step import Step
from oddwatch.terms.stored import stored
from oddwatch_collectors.batch import READING, Batch, Names, Readings, lower_median
from oddwatch_collectors.files.spool import concatenate
from oddwatch_scoring.arrays import Floats, Ints, Mask

_NEVER = np.iinfo(np.int64).min // 2
_ACTIVE_STEPS = 3
"""An entity has a say in closing steps until it has missed this many."""
_LEAD_STEPS = 3
"""A minority that gets this far ahead of a silent majority carries on without it."""
_MAX_WAIT_STEPS = 16
_MAX_WINDOWS = 4096
_MAX_PENDING = 20_000_000
_NOTICEABLE_SKEW = 5000

CLOCK = np.dtype(
    [
        ("reached", np.int64),  # The latest window that the entity has reported in.
        ("used", np.int64),  # The time of its latest reading in a closed step.
        ("offset", np.int64),  # Its latest time, less the time of arrival.
        ("arrived", np.int64),
        ("heard", np.int64),  # How many steps had closed when it was last heard.
        ("advances", np.int64),  # Windows that it has entered since the last step closed.
    ]
)


def whole_step(batch: Batch) -> Step:
    entities, sensors, values = batch.table()
    return Step(batch.middle_time(), entities, sensors, values, batch.labels, batch.units, {})


@stored(
    "assembler", "width entities sensors clocks windows opened carried labels units closed count last_size most_heard"
)
class Assembler:
    """Windows are `step` long, counted from the epoch, and one that holds no reading is no step.

    A window closes when most entities have moved past it, or through `close_quiet`. A step keeps the
    latest reading of each sensor, and is stamped with its readings' median time.
    """

    def __init__(self, step: float, grace: float, max_entities: int, max_sensors: int) -> None:
        self._grace = round(grace * 1000)
        self._room = {"entity": 2 * max_entities, "sensor": 2 * max_sensors}
        self.width = round(step * 1000)
        self.entities, self.sensors = Names(), Names()
        self.clocks = np.empty(0, CLOCK)
        self.windows: dict[int, list[tuple[Readings, int]]] = {}
        """Each part with its time of arrival."""
        self.opened: dict[int, int] = {}
        self.carried: list[Readings] = []
        """Just too late for the last step. They fill gaps in the next, so a slow clock is not silence."""
        self.labels: dict[str, dict[str, str]] = {}
        self.units: dict[str, str] = {}
        self.closed = _NEVER
        self.count = 0
        self.last_size = 0
        self.most_heard = 0
        self._dropped: Counter[str] = Counter()

    def take_dropped(self) -> Counter[str]:
        dropped, self._dropped = +self._dropped, Counter()
        return dropped

    def add(self, batch: Batch, now: int) -> list[Step]:
        readings = self._intern(batch)
        if len(readings) == 0:
            return []
        window = readings["time"] // self.width
        self._note_clocks(readings, window, now)
        late = window <= self.closed
        if late.any() and self._was_misled(now):
            self.closed, self.carried = _NEVER, []
            self.clocks["used"] = _NEVER
        elif late.any():
            carry = (window == self.closed) & (readings["time"] > self.clocks["used"][readings["entity"]])
            self._dropped["late"] += _size(readings[late & ~carry])
            self.carried.append(readings[carry])
            if len(self.carried) > 64:
                self.carried = [self._latest(self.carried)]
            readings, window = readings[~late], window[~late]
        self._file(readings, window, now)
        steps = self._close_before(self._front(now))
        self._evict()
        return steps

    def patience(self, now: int) -> float | None:
        """Seconds of quiet after which `close_quiet` is due, or None if it would close nothing."""
        front = self._front(now + self._grace)
        if not any(window <= front for window in self.windows):
            return None
        size = sum(len(part) for part, _ in self.windows.get(front, ()))
        return self._grace / 1000 * (1 if size >= 0.95 * self.last_size else 4)

    def close_quiet(self, now: int) -> list[Step]:
        """Close what most entities have reached. A window that only a fast clock is in stays open."""
        return self._close_before(self._front(now) + 1)

    def resize(self, step: float) -> None:
        """Change the step's length, keeping the readings that wait."""
        width = round(step * 1000)
        if width != self.width:
            parts = [part for window in self.windows.values() for part in window]
            self.clocks["reached"] = np.where(
                self.clocks["reached"] > _NEVER, self.clocks["reached"] * self.width // width, _NEVER
            )
            if self.closed > _NEVER:
                self.closed = (self.closed + 1) * self.width // width - 1
            self.width, self.windows, self.opened = width, {}, {}
            for readings, arrived in parts:
                self._file(readings, readings["time"] // width, arrived)

    def _intern(self, batch: Batch) -> Readings:
        if len(self.entities) >= self._room["entity"] or len(self.sensors) >= self._room["sensor"]:
            self._compact()
        readings = concatenate([batch.readings])
        for column, known, names in (
            ("entity", self.entities, batch.entities),
            ("sensor", self.sensors, batch.sensors),
        ):
            room = self._room[column]
            if len(known) + len(names) <= room:
                codes = list(map(known.__getitem__, names))
            else:
                codes = [known[name] if len(known) < room else known.get(name, -1) for name in names]
            readings[column] = np.array(codes, np.int32)[readings[column]]
        if grown := len(self.entities) - len(self.clocks):
            self.clocks = np.concatenate((self.clocks, np.array([(_NEVER, _NEVER, 0, 0, _NEVER, 0)] * grown, CLOCK)))
        for entity, labels in batch.labels.items():
            if entity in self.entities:
                self.labels[entity] = (
                    labels if len(self.labels.get(entity, ())) > 64 else self.labels.get(entity, {}) | labels
                )
        self.units |= {sensor: unit for sensor, unit in batch.units.items() if sensor in self.sensors}
        kept = (readings["entity"] >= 0) & (readings["sensor"] >= 0)
        self._dropped["over_limit"] += _size(readings[~kept])
        return readings if kept.all() else readings[kept]

    def _compact(self) -> None:
        """Make room for new names by forgetting those that are no longer heard."""
        parts = [*self.carried, *(part for window in self.windows.values() for part, _ in window)]
        entities, sensors = self._active(), np.zeros(len(self.sensors), bool)
        for part in parts:
            entities[part["entity"]], sensors[part["sensor"]] = True, True
        for column, kept in (("entity", entities), ("sensor", sensors)):
            for part in parts:
                part[column] = (np.cumsum(kept) - 1)[part[column]]
        self.entities, self.sensors = _only(self.entities, entities), _only(self.sensors, sensors)
        self.clocks = self.clocks[entities]
        self.units = {sensor: unit for sensor, unit in self.units.items() if sensor in self.sensors}

    def _note_clocks(self, readings: Readings, window: Ints, now: int) -> None:
        latest = np.full(len(self.clocks), _NEVER)
        np.maximum.at(latest, readings["entity"], readings["time"])
        heard = np.flatnonzero(latest > _NEVER)
        clocks, reached = self.clocks, latest[heard] // self.width
        if window.min() == window.max():
            clocks["advances"][heard] += reached > clocks["reached"][heard]
        else:
            new = window > clocks["reached"][readings["entity"]]
            rank = np.unique(window[new], return_inverse=True)[1]
            entered = np.unique(rank * len(clocks) + readings["entity"][new]) % len(clocks)
            clocks["advances"] += np.bincount(entered, minlength=len(clocks))
        # Normally the furthest, since readings come out of order; but a clock can also be put right.
        corrected = clocks["reached"][heard] - reached > _MAX_WAIT_STEPS
        clocks["reached"][heard] = np.where(corrected, reached, np.maximum(clocks["reached"][heard], reached))
        clocks["offset"][heard], clocks["arrived"][heard], clocks["heard"][heard] = (
            latest[heard] - now,
            now,
            self.count,
        )

    def _active(self) -> Mask:
        active: Mask = self.clocks["heard"] > self.count - _ACTIVE_STEPS
        return active

    def _front(self, now: int) -> int:
        """The latest window that most entities have reached."""
        active = self._active()
        reached, advances = self.clocks["reached"][active], self.clocks["advances"][active]
        if len(reached) == 0:
            return _NEVER
        front = lower_median(reached)
        leaders = (advances >= _LEAD_STEPS) & (reached > front)
        if leaders.sum() >= min(2, max(len(reached) - 1, 1)):
            lead = lower_median(reached[leaders])
            silent = self.clocks["arrived"][active][reached <= front] <= now - self._grace
            credible = lead <= now // self.width + 1 or lead - front <= 2 * lower_median(advances[leaders])
            if credible and 2 * silent.sum() >= len(reached):
                return lead
        return front

    def _was_misled(self, now: int) -> bool:
        """Whether a wrong clock closed the last step, so that the fleet would otherwise be late for ever."""
        reached = self.clocks["reached"][self.clocks["heard"] == self.count]
        behind = int((reached < self.closed - _LEAD_STEPS).sum())
        present = now // self.width
        from_the_future = self.closed > present + _MAX_WAIT_STEPS and lower_median(reached) <= present + 1
        return 2 * behind > self._active().sum() and (from_the_future or behind > 2 * self.most_heard)

    def _file(self, readings: Readings, window: Ints, now: int) -> None:
        order = np.argsort(window, kind="stable")
        window = window[order]
        starts = np.flatnonzero(np.diff(window, prepend=window[:1] - 1))
        for number, part in zip(window[starts].tolist(), np.split(readings.take(order), starts[1:]), strict=False):
            parts = self.windows.setdefault(number, [])
            parts.append((part, now))
            self.opened.setdefault(number, self.count)
            if len(parts) > 256:
                parts[:] = [(self._latest([part for part, _ in parts]), now)]

    def _latest(self, parts: list[Readings]) -> Readings:
        """One reading of each series, which bounds a window however often its entities report."""
        readings = np.concatenate(parts)
        readings = readings[np.lexsort((readings["time"], ~np.isnan(readings["value"])))[::-1]]
        series = readings["entity"].astype(np.int64) * len(self.sensors) + readings["sensor"]
        kept = readings[np.unique(series, return_index=True)[1]]
        self._dropped["superseded"] += _size(readings) - _size(kept)
        return kept

    def _evict(self) -> None:
        sizes = {window: sum(len(part) for part, _ in parts) for window, parts in self.windows.items()}
        total = sum(sizes.values())
        for window in sorted(sizes, reverse=True):
            stale = self.count - self.opened[window] > _MAX_WAIT_STEPS and window - self.closed > _MAX_WAIT_STEPS
            if stale or len(self.windows) > _MAX_WINDOWS or total > _MAX_PENDING:
                self._dropped["ahead"] += sum(_size(part) for part, _ in self.windows[window])
                total -= sizes[window]
                del self.windows[window], self.opened[window]

    def _close_before(self, limit: int) -> list[Step]:
        recent = self.clocks["heard"] == self.count
        steps = [self._close(window, recent) for window in sorted(self.windows) if window < limit]
        if steps:
            # Whoever is in these steps or beyond them is current, however many closed at once.
            self.clocks["heard"][recent & (self.clocks["reached"] >= self.closed)] = self.count - 1
            self.clocks["advances"] = 0
        return steps

    def _close(self, window: int, recent: Mask) -> Step:
        parts = self.windows.pop(window)
        del self.opened[window]
        own = concatenate([part for part, _ in parts])
        carried = np.concatenate([np.empty(0, READING), *self.carried])
        if window > self.closed + 1:
            self._dropped["late"] += _size(carried)
            carried = carried[:0]
        names, sensors = list(self.entities), list(self.sensors)
        readings = concatenate([carried, own]) if len(carried) else own
        step = whole_step(Batch(readings, names, sensors, self.labels, self.units))
        self._dropped["superseded"] += _size(readings) - int((~np.isnan(step.values)).sum())
        used = self.clocks["used"].copy()
        np.maximum.at(used, readings["entity"], readings["time"])
        self.clocks["used"] = used
        self.closed, self.carried, self.labels, self.last_size = window, [], {}, len(own)
        self.most_heard = max(self.most_heard, len(step.entities))
        self.count += 1
        skew = self._skew(parts, recent)
        noticed = {names[row]: float(skew[row]) / 1000 for row in np.flatnonzero(np.abs(skew) >= _NOTICEABLE_SKEW)}
        return replace(step, time=Batch(own, names, sensors).middle_time(), skew=noticed)

    def _skew(self, parts: list[tuple[Readings, int]], recent: Mask) -> Floats:
        """The smaller of two estimates, since a fast replay can make either one a step too large."""
        within = np.full(len(self.clocks), np.nan)
        for part, arrived in parts:
            within[part["entity"]] = part["time"] - arrived
        within -= np.nanmedian(within)
        latest = np.where(recent, self.clocks["offset"], np.nan)
        latest -= np.nanmedian(latest) if recent.any() else 0
        skew: Floats = np.nan_to_num(np.where(np.isnan(within) | (np.abs(latest) < np.abs(within)), latest, within))
        return skew


def _size(readings: Readings) -> int:
    return Batch(readings, [], []).size()


def _only(names: Names, kept: Mask) -> Names:
    return Names({name: index for index, name in enumerate(n for n, keep in zip(names, kept, strict=True) if keep)})
