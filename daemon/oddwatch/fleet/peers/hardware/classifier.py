"""Keep each node's kind of hardware, and keep the kinds' names as nodes come and go."""

import re
from collections import Counter
from itertools import count

import numpy as np
from numpy.typing import NDArray

from oddwatch.fleet.peers.hardware.build import MIN_KIND, builds, describe
from oddwatch.fleet.peers.hardware.generations import nearest, second_generation, traits
from oddwatch.fleet.sensors.causes import SensorCauses
from oddwatch.model.clock import Wait
from oddwatch.model.name_index import DEFAULT_GROUP
from oddwatch.model.sensor import Sensor
from oddwatch.model.step import ModelInput
from oddwatch.model.stored import stored
from oddwatch_collectors.formats.gpus import MODEL
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel, regrid, take_rows

_FIRST_LOOK = Wait(4 * MINUTE_S, 2)
"""Sooner than any finding about a node's peers can fire."""
_PROBATION = Wait(2 * HOUR_S, 6)
"""After this a node keeps its generation, so that falling ill cannot move it among others that look the same."""
_MEMORY = Wait(DAY_S, 24)
_SORT_SECONDS = 30 * MINUTE_S
_MAX_GENERATIONS = 4

Labels = list[dict[str, str]]


@stored("sorter", "means beats age generation names sorted_at")
class HardwareClassifier:
    def __init__(self) -> None:
        self.means = np.empty((0, 0), np.float32)
        """Of each node's first day, which shows what it is before it has had much time to fall ill."""
        self.beats, self.age = np.empty(0, np.int64), np.empty(0)
        self.generation = np.empty(0, np.int64)
        """Within its build; -1 before its first look."""
        self.names: list[str] = []
        """Each node's kind."""
        self.sorted_at = 0.0

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.means = regrid(self.means, np.nan, rows, columns)
        self.beats, self.age = regrid(self.beats, 0, rows), regrid(self.age, 0, rows)
        self.generation = regrid(self.generation, -1, rows)
        commonest = Counter(self.names).most_common(1)[0][0] if self.names else DEFAULT_GROUP
        self.names = [self.names[row] if row >= 0 else commonest for row in rows.tolist()]

    def update(self, watched: float, seconds: float, sensors: list[Sensor], beat: ModelInput, labels: Labels) -> bool:
        """Returns whether any node's kind has changed."""
        heard = beat.fresh.any(axis=1)
        self.age += seconds * (self.beats > 0)
        self.beats += heard
        if (young := heard & ~self._older_than(_MEMORY)).any():
            self.means = np.asfortranarray(self.means)
            _average(self.means.T, np.asfortranarray(beat.values).T, young / np.maximum(self.beats, 1))
        ready = self._older_than(_FIRST_LOOK)
        regular = watched - self.sorted_at >= min(self.sorted_at / 2, _SORT_SECONDS) and ready.any()
        if not (regular or (ready & (self.generation < 0)).any()):
            return False
        self.sorted_at, before = watched, self.names
        self._sort(sensors, ~np.isnan(beat.age), ready, np.array([own.get(MODEL, "") for own in labels]))
        return self.names != before

    def _older_than(self, wait: Wait) -> Mask:
        older: Mask = (self.age >= wait.seconds) & (self.beats >= wait.samples)
        return older

    def _sort(self, sensors: list[Sensor], heard: Mask, ready: Mask, models: NDArray[np.str_]) -> None:
        found, build_of = builds(sensors, heard)
        kinds = []
        for number, build in enumerate(found):
            # An exporter's word for the GPUs is better than any guess from their behaviour.
            for model in np.unique(models[(build_of == number) & (models != "")]).tolist():
                rows = np.flatnonzero((build_of == number) & (models == model))
                self.generation[rows[ready[rows]]] = 0
                kinds.append((f"{describe(build)}-{_short(model)}", rows))
            rows = np.flatnonzero((build_of == number) & (models == ""))
            if len(known := rows[ready[rows]]):
                share = take_rows(heard, known).mean(axis=0)
                wiring = SensorCauses(sensors, (share > 0).tolist(), (share > 0.5).tolist())
                self._sort_generations(known, traits(take_rows(self.means, known).astype(np.float64), wiring))
            generation = np.maximum(self.generation[rows], 0)
            kinds += [(describe(build), rows[generation == own]) for own in np.unique(generation)]
        self._name(sorted(kinds, key=lambda kind: -len(kind[1])))

    def _sort_generations(self, rows: Ints, own: Floats) -> None:
        generation = self.generation[rows]
        numbers = np.flatnonzero(np.bincount(np.maximum(generation, 0)) >= MIN_KIND).tolist() or [0]
        free = ~self._older_than(_PROBATION)[rows] | ~np.isin(generation, numbers)
        members = [own[np.maximum(generation, 0) == number] for number in numbers]
        generation[free] = np.array(numbers)[nearest(own[free], members)]
        for number in numbers.copy():
            few = second_generation(own[generation == number]) if len(numbers) < _MAX_GENERATIONS else None
            if few is not None and MIN_KIND <= few.sum() <= len(few) - MIN_KIND:
                numbers.append(max(numbers) + 1)
                generation[np.flatnonzero(generation == number)[few]] = numbers[-1]
        self.generation[rows] = generation

    def _name(self, kinds: list[tuple[str, Ints]]) -> None:
        """A kind keeps the name that most of its nodes had. The largest is `all` while no other is worth the name."""
        before, names, taken = np.array(self.names, object), np.empty(len(self.names), object), {DEFAULT_GROUP}
        for place, (description, rows) in enumerate(kinds):
            name = Counter(before[rows].tolist()).most_common(1)[0][0]
            if place == 0 and all(len(others) < MIN_KIND for _, others in kinds[1:]):
                name = DEFAULT_GROUP
            elif name in taken:
                used = taken | set(self.names)
                name = next(n for i in count(1) if (n := description + f"-{i}" * (i > 1)) not in used)
            taken.add(name)
            names[rows] = name
        self.names = names.tolist()


def _short(model: str) -> str:
    """`h100-80gb-hbm3` for `NVIDIA H100 80GB HBM3`."""
    words = [word for word in re.findall(r"[a-z0-9]+", model.lower()) if word not in ("nvidia", "amd", "instinct")]
    return "-".join(words)[:30]


@kernel
def _average(means: NDArray[np.float32], values: Floats, weights: Floats) -> None:
    """The tables are transposed."""
    for column in range(values.shape[0]):
        for row in range(values.shape[1]):
            if not np.isnan(values[column, row]):
                value, mean = min(max(values[column, row], -1e30), 1e30), means[column, row]
                means[column, row] = value if np.isnan(mean) else mean + (value - mean) * weights[row]
