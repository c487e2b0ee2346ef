"""Turn the samples of numbered series into readings in one call, for the formats that come by the million."""

from typing import Any

import numpy as np

from oddwatch_collectors.batch import READING, Readings
from oddwatch_collectors.formats.scan.kernels import brief


def gathered(samples: tuple[Any, Any, Any], series: tuple[Any, ...], counts: tuple[int, int]) -> tuple[Any, ...]:
    """As `series.gathered`."""
    readings: Readings = np.empty(len(samples[0]), READING)
    ranks, kept = ([np.empty(count, np.int32) for count in counts] for _ in range(2))
    columns = *map(np.ascontiguousarray, samples), *series, *ranks, *kept, readings
    used = _gather(*columns)
    return readings, *(own[:count].tolist() for own, count in zip(kept, used, strict=True))


@brief
def _rank(ranks: Any, kept: Any) -> int:
    count = 0
    for code in range(len(ranks)):
        if ranks[code]:
            ranks[code], kept[count], count = count, code, count + 1
    return count


@brief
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
    for code in range(len(rows)):
        rows[code] = 0
    for code in range(len(columns)):
        columns[code] = 0
    for index in range(len(numbers)):
        number, reading = numbers[index], readings[index]
        reading["entity"], reading["sensor"] = entity_of[number], sensor_of[kind_of[number]]
        reading["time"], reading["value"], time_of[number] = times[index], values[index], times[index]
        rows[reading["entity"]] = columns[reading["sensor"]] = 1
    used = _rank(rows, entities), _rank(columns, sensors)
    for index in range(len(readings)):
        reading = readings[index]
        reading["entity"], reading["sensor"] = rows[reading["entity"]], columns[reading["sensor"]]
    return used
