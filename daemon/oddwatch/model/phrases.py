"""This module builds the phrases that several rules use in the summaries of their findings."""

from collections.abc import Iterable
from datetime import UTC, datetime

from oddwatch.model.sensor import Sensor

_QUOTABLE_FRACTION = 0.75
"""The last reading is quoted if it deviates by at least this fraction of the mean's deviation. This is a judgement."""


def listed(names: Iterable[str], most: int = 4) -> str:
    """Return the names as `a`, `a and b`, `a, b and c`, or `a, b, c and 5 more`."""
    words = list(names)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def quoted(sensors: list[Sensor], mean: float, latest: float, expected: float) -> tuple[str, float]:
    """Return the words for a reading that is off, such as `cpu1_temp reads 98 °C`, and the figure in them.

    A rule judges a mean, over the last minutes or over several sensors. The words quote the last reading itself where
    that shows the fault about as well as the mean does, and otherwise say that the figure is a mean.
    """
    names, show = listed(sensor.name for sensor in sensors), sensors[0].show
    if len(sensors) > 1:
        return f"{names} read a mean of {show(mean)}", mean
    if (latest - expected) * (mean - expected) >= _QUOTABLE_FRACTION * (mean - expected) ** 2:
        return f"{names} reads {show(latest)}", latest
    return f"{names} has read a mean of {show(mean)} in the last minutes", mean


def still_reads(sensor: Sensor, value: float) -> str:
    """Return the clause that closes the sentence of a finding that has ended without recovering."""
    return f"{sensor.name} has not recovered, and reads {sensor.show(value)}"


def minute_of(time_ms: int) -> str:
    """Return a time to the minute, as a summary gives it.

    >>> minute_of(1_202_313_930_000)
    '2008-02-06 16:05 UTC'
    """
    return f"{datetime.fromtimestamp(time_ms // 1000, UTC):%Y-%m-%d %H:%M} UTC"
