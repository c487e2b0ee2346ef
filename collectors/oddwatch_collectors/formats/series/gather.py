"""This module turns the samples of numbered series into readings in one Numba call, for the high-volume formats."""

from typing import Any

import numpy as np

from oddwatch_collectors.batch import READING, Readings
from oddwatch_collectors.formats.scan.kernels import brief_kernel


def to_readings(samples: tuple[Any, Any, Any], series: tuple[Any, ...], counts: tuple[int, int]) -> tuple[Any, ...]:
    """Return what `samples.to_readings` returns for the same arguments, but sooner."""
    readings: Readings = np.empty(len(samples[0]), READING)
    ranks = [np.empty(count, np.int32) for count in counts]
    kept = [np.empty(count, np.int32) for count in counts]
    columns = *map(np.ascontiguousarray, samples), *series, *ranks, *kept, readings
    entity_count, sensor_count = _gather(*columns)
    return readings, kept[0][:entity_count].tolist(), kept[1][:sensor_count].tolist()


@brief_kernel
def _rank(ranks: Any, kept: Any) -> int:
    """Replace each mark in `ranks` with its rank, list the marked codes in `kept`, and return their number."""
    count = 0
    for code in range(len(ranks)):
        if ranks[code]:
            ranks[code] = count
            kept[count] = code
            count += 1
    return count


@brief_kernel
def _gather(
    numbers: Any,
    times: Any,
    values: Any,
    entity_of: Any,
    kind_of: Any,
    time_of: Any,
    sensor_of: Any,
    rows: Any,
    columns: Any,
    entities: Any,
    sensors: Any,
    readings: Any,
) -> tuple[int, int]:
    """Fill `readings`, list the codes that occur in `entities` and `sensors`, and return the lengths of both lists."""
    for code in range(len(rows)):
        rows[code] = 0
    for code in range(len(columns)):
        columns[code] = 0
    for index in range(len(numbers)):
        number = numbers[index]
        reading = readings[index]
        reading["entity"] = entity_of[number]
        reading["sensor"] = sensor_of[kind_of[number]]
        reading["time"] = times[index]
        reading["value"] = values[index]
        time_of[number] = times[index]
        rows[reading["entity"]] = columns[reading["sensor"]] = 1
    used = _rank(rows, entities), _rank(columns, sensors)
    for index in range(len(readings)):
        reading = readings[index]
        reading["entity"], reading["sensor"] = rows[reading["entity"]], columns[reading["sensor"]]
    return used
