"""This module pivots a window's readings into a table of entities by sensors, and renumbers incoming readings."""

from typing import Any, NamedTuple

import numpy as np

from oddwatch_collectors.batch import READING, Readings, rank_names
from oddwatch_collectors.formats.scan.kernels import brief_kernel
from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel


class Pivoted(NamedTuple):
    """`Pivoted` holds a window's readings as a table. The first three fields are what `Batch.table` returns."""

    entities: list[str]
    sensors: list[str]
    values: Floats
    present: Mask
    """This marks the series that had a reading, even a NaN. It is indexed by the codes of entities and sensors."""
    size: int
    """This is the number of readings that are not NaN."""


def renumbered(readings: Readings, entities: Ints, sensors: Ints) -> Readings:
    """Return a copy of the readings, with each code replaced by its entry in `entities` or `sensors`."""
    copy = np.empty(len(readings), READING)
    if not _renumber(np.require(readings, requirements=("C", "W")), entities, sensors, copy):
        raise IndexError("a reading's entity or sensor has no name")
    return copy


def pivot(parts: list[Readings], entities: list[str], sensors: list[str], used: Ints) -> Pivoted:
    """Return a table of each series' latest reading, and raise `used` to the time of each entity's latest reading."""
    present = np.zeros((len(entities), len(sensors)), bool)
    size = sum(_mark(part, present, used) for part in parts)
    entities, rows = rank_names(entities, np.asarray(present.any(axis=1)))
    sensors, columns = rank_names(sensors, np.asarray(present.any(axis=0)))
    values = np.full((len(sensors), len(entities)), np.nan)
    repeats = sum(map(len, parts)) > np.count_nonzero(present)
    times = np.empty(values.shape if repeats else (0, 0), np.int64)
    for part in parts:
        _fill(part, rows, columns, values, times)
    return Pivoted(entities, sensors, values.T, present, size)


def middle_time(parts: list[Readings]) -> int:
    """Return the median time of the readings, as `Batch.middle_time` does.

    Most readings have the same time as the reading before, so only runs of equal times are sorted.
    """
    total, runs = sum(map(len, parts)), 0
    times, counts = np.empty(total, np.int64), np.empty(total, np.int64)
    for part in parts:
        runs = _count_runs(part, times, counts, runs)
    order = np.argsort(times[:runs])
    return int(times[order[np.searchsorted(np.cumsum(counts[order]), (total - 1) // 2, "right")]])


@brief_kernel
def _count_runs(readings: Any, times: Ints, counts: Ints, runs: int) -> int:
    for reading in readings:
        if not runs or times[runs - 1] != reading["time"]:
            times[runs], counts[runs] = reading["time"], 0
            runs += 1
        counts[runs - 1] += 1
    return runs


@brief_kernel
def _renumber(readings: Any, entities: Ints, sensors: Ints, copy: Any) -> bool:
    for index in range(len(readings)):
        old, new = readings[index], copy[index]
        if not (0 <= old["entity"] < len(entities) and 0 <= old["sensor"] < len(sensors)):
            return False
        new["time"], new["value"] = old["time"], old["value"]
        new["entity"], new["sensor"] = entities[old["entity"]], sensors[old["sensor"]]
    return True


@kernel
def _mark(readings: Any, present: Mask, used: Ints) -> int:
    """Mark each reading's series in `present`, update `used`, and return the number of readings that are not NaN."""
    size = 0
    for reading in readings:
        entity = reading["entity"]
        present[entity, reading["sensor"]] = True
        used[entity] = max(used[entity], reading["time"])
        size += not np.isnan(reading["value"])
    return size


@kernel
def _fill(readings: Any, rows: Ints, columns: Ints, values: Floats, times: Ints) -> None:
    """Write the readings into `values`, which is sensors by entities. `times` is empty if no series repeats."""
    for reading in readings:
        row, column, value = rows[reading["entity"]], columns[reading["sensor"]], reading["value"]
        if not len(times):
            values[column, row] = value
        elif not np.isnan(value) and (np.isnan(values[column, row]) or reading["time"] >= times[column, row]):
            values[column, row], times[column, row] = value, reading["time"]
