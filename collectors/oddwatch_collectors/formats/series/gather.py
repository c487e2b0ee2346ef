"""This module is the Numba version of `samples.to_readings`, for the high-volume formats.

A sample is a series' number in a `SeriesTable`, a time and a value. A reading has an entity and a sensor in place of
that number. A code is the number that the table gives to the name of an entity or a sensor.
"""

from typing import Any

import numpy as np

from oddwatch_collectors.batch import READING, Readings
from oddwatch_collectors.formats.scan.kernels import brief_kernel


def to_readings(samples: tuple[Any, Any, Any], series: tuple[Any, ...], counts: tuple[int, int]) -> tuple[Any, ...]:
    """Return the readings, and the codes of the entities and of the sensors that occur in them.

    The arguments are those of `samples.to_readings`. Each series' latest time is updated in place, as it is there.
    """
    readings: Readings = np.empty(len(samples[0]), READING)
    ranks = [np.empty(count, np.int32) for count in counts]
    kept = [np.empty(count, np.int32) for count in counts]
    columns = *map(np.ascontiguousarray, samples), *series, *ranks, *kept, readings
    entity_count, sensor_count = _gather(*columns)
    return readings, kept[0][:entity_count].tolist(), kept[1][:sensor_count].tolist()


@brief_kernel
def _rank(ranks: Any, kept: Any) -> int:
    """Renumber the codes in use from 0, list them in `kept`, and return how many there are.

    On entry, `ranks` is nonzero at each code in use. On return, it holds that code's new number.
    """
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
    """Fill `readings` from the samples, and return the numbers of distinct entities and sensors in them.

    Their codes are written to `entities` and `sensors`, and each reading refers to positions in those two arrays.
    """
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
