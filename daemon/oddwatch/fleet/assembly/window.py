"""This module holds the readings that wait to become one step, and sorts readings into their time windows."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from oddwatch.model.stored import stored
from oddwatch_collectors.batch import Readings
from oddwatch_collectors.formats.scan.kernels import brief_kernel


@stored("window", "parts opened begun")
class Window(msgspec.Struct):
    """A `Window` collects the readings of one step's span of time until the assembler closes it."""

    parts: list[tuple[Readings, int]]
    """Each part is an array of readings with its time of arrival, in milliseconds."""
    opened: int
    """This many steps had closed when the window's first reading arrived."""
    begun: int
    """This is the time of arrival of the first reading, in milliseconds."""

    @property
    def readings(self) -> list[Readings]:
        return [part for part, _ in self.parts]

    @property
    def size(self) -> int:
        return sum(len(part) for part, _ in self.parts)

    def count_entities(self) -> int:
        return len(np.unique(np.concatenate([part["entity"] for part in self.readings])))


def windows_of(readings: Readings, width: int) -> tuple[int, int]:
    """Return the numbers of the first and the last window that the readings fall in. `width` is in milliseconds.

    With no readings, the first number is greater than the last.
    """
    earliest, latest = _span(np.require(readings, requirements=("C", "W")))
    return earliest // width, latest // width


@brief_kernel
def _span(readings: Any) -> tuple[int, int]:
    earliest, latest = 2**62, -(2**62)
    for reading in readings:
        earliest, latest = min(earliest, reading["time"]), max(latest, reading["time"])
    return earliest, latest


def by_window(readings: Readings, width: int) -> Iterator[tuple[int, Readings]]:
    """Return each window's number with its readings, the earliest window first. The readings keep their order."""
    first, last = windows_of(readings, width)
    if first == last:
        return iter([(first, readings)])
    window = readings["time"] // width
    order = np.argsort(window, kind="stable")
    window = window[order]
    starts = np.flatnonzero(np.diff(window, prepend=window[:1] - 1))
    return zip(window[starts].tolist(), np.split(readings.take(order), starts[1:]), strict=False)


def latest_of_each(parts: list[Readings]) -> Readings:
    """Return the latest reading of each series. This bounds a window's size, however often its entities report."""
    readings = np.concatenate(parts)
    readings = readings[np.lexsort((readings["time"], ~np.isnan(readings["value"])))[::-1]]
    series = readings["entity"].astype(np.int64) << 32 | readings["sensor"]
    return readings[np.unique(series, return_index=True)[1]]
