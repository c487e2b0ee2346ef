"""This module parses an OTLP request in protobuf into data points.

Only points and resources go through the protobuf library, since a whole request of tiny fields would take forty times
its size in memory.
"""

from collections.abc import Iterator
from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.proto.metrics.v1 import metrics_pb2 as pb
from opentelemetry.proto.resource.v1.resource_pb2 import Resource

from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.formats.gpus import Pairs
from oddwatch_collectors.formats.otlp.points import (
    MAX_PART_BYTES,
    NO_VALUE,
    DataPoint,
    MetricKind,
    OtlpMetric,
    kind_of_sum,
)

_KINDS: dict[int, MetricKind] = {
    pb.Metric.GAUGE_FIELD_NUMBER: "level",
    pb.Metric.SUM_FIELD_NUMBER: "total",
    pb.Metric.HISTOGRAM_FIELD_NUMBER: "distribution",
    pb.Metric.EXPONENTIAL_HISTOGRAM_FIELD_NUMBER: "distribution",
    pb.Metric.SUMMARY_FIELD_NUMBER: "distribution",
}
_VARINT = 0
_SIZED = 2
_FIXED = {1: 8, 5: 4}
_NUMBERS = ("int_value", "bool_value", "double_value")


class _BudgetSpent(Exception):
    """This exception ends the parsing when the message's work budget has run out."""


def points(request: bytes, refuse: WorkBudget) -> Iterator[DataPoint]:
    """Yield the request's data points. A damaged resource is refused, and the other resources are still read."""
    try:
        for resource in _each(memoryview(request), pb.MetricsData.RESOURCE_METRICS_FIELD_NUMBER, refuse):
            try:
                yield from _of_resource(resource, refuse)
            except (ValueError, DecodeError) as error:
                refuse("malformed", f"a resource's metrics are not in OTLP's form: {error}")
    except ValueError as error:
        refuse("malformed", f"not an OTLP request for metrics: {error}")
    except _BudgetSpent:
        # The remaining points cannot be counted without reading them, so the rest counts as one.
        refuse("unread", "too little of the request could be used, so the rest of it was not read")


def _of_resource(data: memoryview, refuse: WorkBudget) -> Iterator[DataPoint]:
    resource: Pairs = ()
    for part in _each(data, pb.ResourceMetrics.RESOURCE_FIELD_NUMBER, refuse):
        resource = _pairs(Resource.FromString(_checked_bytes(part, refuse)).attributes)
    for scope in _each(data, pb.ResourceMetrics.SCOPE_METRICS_FIELD_NUMBER, refuse):
        for metric in _each(scope, pb.ScopeMetrics.METRICS_FIELD_NUMBER, refuse):
            yield from _of_metric(resource, metric, refuse)


def _of_metric(resource: Pairs, data: memoryview, refuse: WorkBudget) -> Iterator[DataPoint]:
    parts = {number: part for number, part in _fields(data, refuse) if number < 16 and not isinstance(part, int)}
    if (number := next(filter(parts.__contains__, _KINDS), None)) is None:
        return
    body = parts[number]
    kind = _KINDS[number]
    if kind == "total":
        keys = pb.Sum.AGGREGATION_TEMPORALITY_FIELD_NUMBER, pb.Sum.IS_MONOTONIC_FIELD_NUMBER
        flags = {key: flag for key, flag in _fields(body, refuse) if key in keys and isinstance(flag, int)}
        kind = kind_of_sum(flags.get(keys[0], 0), bool(flags.get(keys[1])))
    name, unit = (
        _checked_bytes(parts[key], refuse).decode() if key in parts else ""
        for key in (pb.Metric.NAME_FIELD_NUMBER, pb.Metric.UNIT_FIELD_NUMBER)
    )
    metric = OtlpMetric(name, unit, kind)
    # The points have this field number in every kind of metric.
    for part in _each(body, pb.Gauge.DATA_POINTS_FIELD_NUMBER, refuse):
        if kind == "distribution":
            yield DataPoint(resource, metric)
            continue
        try:
            point = pb.NumberDataPoint.FromString(_checked_bytes(part, refuse))
        except (ValueError, DecodeError) as error:
            refuse("malformed", f"a data point is not in OTLP's form: {error}")
            continue
        field = None if point.flags & NO_VALUE else point.WhichOneof("value")
        value = float(getattr(point, field)) if field else None
        yield DataPoint(
            resource, metric, _pairs(point.attributes), point.start_time_unix_nano, point.time_unix_nano, value
        )


def _checked_bytes(data: memoryview, refuse: WorkBudget) -> bytes:
    """Return a part's bytes, and charge the work of parsing them. Raise ValueError if the part is too large."""
    if len(data) > MAX_PART_BYTES:
        raise ValueError(f"a part is over {MAX_PART_BYTES:,} bytes")
    refuse.work += len(data) // 8
    return bytes(data)


def _pairs(attributes: Any) -> Pairs:
    """Return attributes as pairs of text. Lists, maps and bytes name nothing, and are left out."""
    pairs = []
    for attribute in attributes:
        value = attribute.value
        if text := value.string_value:
            pairs.append((attribute.key, text))
        elif (field := value.WhichOneof("value")) in _NUMBERS:
            pairs.append((attribute.key, str(getattr(value, field)).lower()))
    return tuple(pairs)


def _each(data: memoryview, wanted: int, refuse: WorkBudget) -> Iterator[memoryview]:
    """Yield the content of each length-delimited field that has the number `wanted`."""
    return (part for number, part in _fields(data, refuse) if number == wanted and not isinstance(part, int))


def _fields(data: memoryview, refuse: WorkBudget) -> Iterator[tuple[int, memoryview | int]]:
    """Yield the number and content of a message's varints and length-delimited fields.

    Raise ValueError for bad data.
    """
    at = 0
    end = len(data)
    while at < end:
        if not refuse.allows(2):
            raise _BudgetSpent
        key, at = _varint(data, at)
        number = key >> 3
        wire_type = key & 7
        if not number or (wire_type not in (_VARINT, _SIZED) and wire_type not in _FIXED):
            raise ValueError("not protobuf")
        size, at = (_FIXED[wire_type], at) if wire_type in _FIXED else _varint(data, at)
        if wire_type == _VARINT:
            yield number, size
            continue
        at += size
        if at > end:
            raise ValueError("cut short")
        if wire_type == _SIZED:
            yield number, data[at - size : at]


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    """Return a varint's value and the offset after it."""
    number = shift = 0
    while at < len(data) and shift < 70:
        byte = data[at]
        at += 1
        number |= (byte & 127) << shift
        shift += 7
        if byte < 128:
            return number, at
    raise ValueError("cut short")
