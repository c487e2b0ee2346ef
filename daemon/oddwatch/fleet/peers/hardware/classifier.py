"""This module decides each node's kind of hardware, and keeps the kinds' names stable as nodes come and go."""

import re
from collections import Counter
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from oddwatch.fleet.peers.hardware.build import MIN_KIND_NODES, builds, describe
from oddwatch.fleet.peers.hardware.generations import are_one_generation, nearest, second_generation, traits
from oddwatch.fleet.sensors.causes import SensorCauses
from oddwatch.model.clock import Wait
from oddwatch.model.name_index import DEFAULT_GROUP
from oddwatch.model.sensor import Sensor
from oddwatch.model.step import ModelInput
from oddwatch.model.stored import stored
from oddwatch_collectors.formats.gpus import MODEL_LABEL
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel, regrid, take_rows

# The constants below are judgements. They trade finding a node's kind early against taking a fault for a kind.
_FIRST_SORT = Wait(4 * MINUTE_S, 2)
"""A node is first sorted at this age, which is before any finding that compares it with its peers can fire."""
_PROBATION = Wait(2 * HOUR_S, 6)
"""From this age a node keeps its generation, so that a fault cannot move it among nodes that look the same."""
_MEMORY = Wait(DAY_S, 24)
"""A node's readings are averaged up to this age."""
_SORT_INTERVAL_S = 30 * MINUTE_S
_MAX_GENERATIONS = 4
_MAX_MODEL_NAME_LENGTH = 30
_MAX_VALUE = 1e30
"""Readings are clipped to this size, so that their means stay finite as float32."""

Labels = list[dict[str, str]]


@stored("sorter", "means beats=samples age generation names sorted_at")
class HardwareClassifier:
    """`HardwareClassifier` sorts nodes by build, and then by GPU model or, lacking a model, by generation."""

    def __init__(self) -> None:
        self.means = np.empty((0, 0), np.float32)
        """These are the means of each node's first day, before the node has had much time to develop a fault."""
        self.samples, self.age = np.empty(0, np.int64), np.empty(0)
        """These give each node's number of samples, and its observed seconds since the first sample."""
        self.generation = np.empty(0, np.int64)
        """This is each node's generation within its build, or -1 before the node is first sorted."""
        self.names: list[str] = []
        """This is the name of each node's kind."""
        self.sorted_at = 0.0

    def realign(self, rows: Ints, columns: Ints) -> None:
        """Follow a change of rows and columns. A new node starts in the commonest kind."""
        self.means = regrid(self.means, np.nan, rows, columns)
        self.samples, self.age = regrid(self.samples, 0, rows), regrid(self.age, 0, rows)
        self.generation = regrid(self.generation, -1, rows)
        commonest = Counter(self.names).most_common(1)[0][0] if self.names else DEFAULT_GROUP
        self.names = [self.names[row] if row >= 0 else commonest for row in rows.tolist()]

    def update(
        self, observed_seconds: float, seconds: float, sensors: list[Sensor], model_input: ModelInput, labels: Labels
    ) -> bool:
        """Learn from the readings, sort the nodes if that is due, and return whether any node's kind has changed."""
        reported = model_input.fresh.any(axis=1)
        self.age[self.samples > 0] += seconds
        self.samples += reported
        if (young := reported & ~self._older_than(_MEMORY)).any():
            self.means = np.asfortranarray(self.means)
            _average(self.means.T, np.asfortranarray(model_input.values).T, young / np.maximum(self.samples, 1))
        ready = self._older_than(_FIRST_SORT)
        # The interval grows with the stream's age, so a new stream is sorted often.
        regular = observed_seconds - self.sorted_at >= min(self.sorted_at / 2, _SORT_INTERVAL_S) and ready.any()
        if not (regular or (ready & (self.generation < 0)).any()):
            return False
        self.sorted_at = observed_seconds
        before = self.names
        self._sort(sensors, ~np.isnan(model_input.age), ready, np.array([own.get(MODEL_LABEL, "") for own in labels]))
        return self.names != before

    def _older_than(self, wait: Wait) -> Mask:
        older: Mask = (self.age >= wait.seconds) & (self.samples >= wait.samples)
        return older

    def _sort(self, sensors: list[Sensor], reported: Mask, ready: Mask, models: NDArray[np.str_]) -> None:
        found, build_of = builds(sensors, reported)
        kinds = []
        for number, build in enumerate(found):
            # The GPU model that an exporter reports is better than any guess from the nodes' behaviour.
            for model in np.unique(models[(build_of == number) & (models != "")]).tolist():
                rows = np.flatnonzero((build_of == number) & (models == model))
                self.generation[rows[ready[rows]]] = 0
                kinds.append((f"{describe(build)}-{_short_model_name(model)}", rows))
            rows = np.flatnonzero((build_of == number) & (models == ""))
            if len(known := rows[ready[rows]]):
                share = take_rows(reported, known).mean(axis=0)
                causes = SensorCauses(sensors, (share > 0).tolist(), (share > 0.5).tolist())
                self._sort_generations(known, traits(take_rows(self.means, known).astype(np.float64), causes))
            generation = np.maximum(self.generation[rows], 0)
            kinds += [(describe(build), rows[generation == own]) for own in np.unique(generation)]
        self._name(sorted(kinds, key=lambda kind: -len(kind[1])))

    def _sort_generations(self, rows: Ints, own: Floats) -> None:
        """Move the nodes that may still move to their nearest generation, and merge and split generations."""
        generation = self.generation[rows]
        numbers = np.flatnonzero(np.bincount(np.maximum(generation, 0)) >= MIN_KIND_NODES).tolist() or [0]
        free = ~self._older_than(_PROBATION)[rows] | ~np.isin(generation, numbers)
        members = [own[np.maximum(generation, 0) == number] for number in numbers]
        generation[free] = np.array(numbers)[nearest(own[free], members)]
        for first, second in combinations(numbers.copy(), 2):
            both_remain = first in numbers and second in numbers
            if both_remain and are_one_generation(own[generation == second], own[generation == first]):
                generation[generation == second] = first
                numbers.remove(second)
        for number in numbers.copy():
            few = second_generation(own[generation == number]) if len(numbers) < _MAX_GENERATIONS else None
            if few is not None and MIN_KIND_NODES <= few.sum() <= len(few) - MIN_KIND_NODES:
                numbers.append(max(numbers) + 1)
                generation[np.flatnonzero(generation == number)[few]] = numbers[-1]
        self.generation[rows] = generation

    def _name(self, kinds: list[tuple[str, Ints]]) -> None:
        """Name the kinds, which come largest first. A kind keeps the name that most of its nodes had.

        The largest kind is called `all` while every other kind has fewer than `MIN_KIND_NODES` nodes.
        """
        before = np.array(self.names, object)
        names = np.empty(len(self.names), object)
        taken = {DEFAULT_GROUP}
        for place, (description, rows) in enumerate(kinds):
            name = Counter(before[rows].tolist()).most_common(1)[0][0]
            if place == 0 and all(len(others) < MIN_KIND_NODES for _, others in kinds[1:]):
                name = DEFAULT_GROUP
            elif name in taken:
                name = _unused_name(description, taken | set(self.names))
            taken.add(name)
            names[rows] = name
        self.names = names.tolist()


def _unused_name(description: str, used: set[str]) -> str:
    """Return the first of `description`, `description-2`, `description-3` and so on that is not in use."""
    name, number = description, 1
    while name in used:
        number += 1
        name = f"{description}-{number}"
    return name


def _short_model_name(model: str) -> str:
    """Return a name such as `h100-80gb-hbm3` for the model `NVIDIA H100 80GB HBM3`."""
    words = [word for word in re.findall(r"[a-z0-9]+", model.lower()) if word not in ("nvidia", "amd", "instinct")]
    return "-".join(words)[:_MAX_MODEL_NAME_LENGTH]


@kernel
def _average(means: NDArray[np.float32], values: Floats, weights: Floats) -> None:
    """Move each node's means towards its values by that node's weight. Both tables are sensors by nodes."""
    for column in range(values.shape[0]):
        for row in range(values.shape[1]):
            if not np.isnan(values[column, row]):
                value, mean = min(max(values[column, row], -_MAX_VALUE), _MAX_VALUE), means[column, row]
                means[column, row] = value if np.isnan(mean) else mean + (value - mean) * weights[row]
