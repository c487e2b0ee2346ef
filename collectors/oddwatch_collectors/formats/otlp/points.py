"""This module defines the data points into which both encodings of an OTLP request are parsed."""

from typing import Literal, NamedTuple

from oddwatch_collectors.formats.gpus import Pairs

MAX_PART_BYTES = 256 << 10
"""A data point, a resource's attributes, or a metric's name or unit may be this large. The limit is a judgement."""
NO_VALUE = 1
"""This flag on a point says that the point's series has ended."""
_DELTA = 1

MetricKind = Literal["level", "total", "delta", "distribution"]
"""A level is a current value, a total counts from its start, and a delta counts from the previous point.

A distribution is a histogram or a summary.
"""


class OtlpMetric(NamedTuple):
    """An `OtlpMetric` holds what all the points of one metric share."""

    name: str
    unit: str
    kind: MetricKind


class DataPoint(NamedTuple):
    """A `DataPoint` is one value of a metric, with its own attributes and those of its resource."""

    resource: Pairs
    metric: OtlpMetric
    attributes: Pairs = ()
    start: int = 0
    time: int = 0
    """The start and the time are in nanoseconds since the epoch, and 0 where they are not given."""
    value: float | None = None


def kind_of_sum(temporality: int, monotonic: bool) -> MetricKind:
    """Return the kind of an OTLP sum. A cumulative sum that can fall, such as the memory in use, is a level."""
    if temporality == _DELTA:
        return "delta"
    return "total" if monotonic else "level"
