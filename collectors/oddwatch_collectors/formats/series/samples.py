"""This module joins columns of samples, removes repeats and turns the columns into readings, with NumPy alone.

Samples are three arrays: their series' numbers, their times in milliseconds since the epoch, and their values.
"""

from typing import Any

import numpy as np

from oddwatch_collectors.batch import from_columns


def to_readings(samples: tuple[Any, Any, Any], series: tuple[Any, ...], counts: tuple[int, int]) -> tuple[Any, ...]:
    """Return the readings, and the table's codes of the nodes and of the sensors that occur in them.

    `series` holds the node, kind and latest time of each series, and the sensor of each kind. The latest times are
    updated in place. `counts` holds the number of nodes and of sensors in the table.
    """
    numbers, times, values = samples
    entity_of, kind_of, time_of, sensor_of = series
    time_of[numbers] = times
    entities, rows = _compact(counts[0], entity_of.take(numbers))
    sensors, columns = _compact(counts[1], sensor_of.take(kind_of.take(numbers)))
    return from_columns(times, rows, columns, values), entities, sensors


def _compact(count: int, codes: Any) -> tuple[list[int], Any]:
    """Return which of `count` possible codes occur in `codes`, and the position of each code among those."""
    used = np.zeros(count, bool)
    rank = np.empty(count, np.int32)
    used[codes] = True
    kept = np.flatnonzero(used)
    rank[kept] = np.arange(len(kept))
    return kept.tolist(), rank.take(codes)


def join_parts(parts: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Concatenate parts that each hold numbers, times and values."""
    if not parts:
        return (), (), ()
    if len(parts) == 1:
        return parts[0]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def drop_repeats(numbers: Any, times: Any, values: Any) -> tuple[Any, Any, Any]:
    """Keep only the largest value of each series at each time.

    A GPU's series comes once for each of its jobs and instances, and must count once.
    """
    order = np.lexsort((-values, times, numbers))
    kept = np.ones(len(order), bool)
    kept[order[1:]] = (np.diff(numbers[order]) != 0) | (np.diff(times[order]) != 0)
    return numbers[kept], times[kept], values[kept]
