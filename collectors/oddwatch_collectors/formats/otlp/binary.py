"""OTLP in protobuf. Only points and resources are parsed whole: a request of tiny fields would swell fortyfold."""

from collections.abc import Iterator
from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.proto.metrics.v1 import metrics_pb2 as pb
from opentelemetry.proto.resource.v1.resource_pb2 import Resource

from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.formats.gpus import Pairs
from oddwatch_collectors.formats.otlp.points import MAX_PART, NO_VALUE, Kind, Metric, Point, kind_of_sum

_KINDS: dict[int, Kind] = {
    pb.Metric.GAUGE_FIELD_NUMBER: "level",
    pb.Metric.SUM_FIELD_NUMBER: "total",
    pb.Metric.HISTOGRAM_FIELD_NUMBER: "distribution",
    pb.Metric.EXPONENTIAL_HISTOGRAM_FIELD_NUMBER: "distribution",
    pb.Metric.SUMMARY_FIELD_NUMBER: "distribution",
}
_VARINT, _SIZED = 0, 2
_FIXED = {1: 8, 5: 4}
_NUMBERS = ("int_value", "bool_value", "double_value")


class _Spent(Exception):
    """Patience has run out."""


def points(request: bytes, refuse: WorkBudget) -> Iterator[Point]:
    """A damaged resource costs no other."""
    try:
        for resource in _each(memoryview(request), pb.MetricsData.RESOURCE_METRICS_FIELD_NUMBER, refuse):
            try:
                yield from _of_resource(resource, refuse)
            except (ValueError, DecodeError) as error:
                refuse("malformed", f"a resource's metrics are not in OTLP's form: {error}")
    except ValueError as error:
        refuse("malformed", f"not an OTLP request for metrics: {error}")
    except _Spent:
        # Its points cannot be counted without reading them, so the rest counts as one.
        refuse("unread", "too little of the request could be used, so the rest of it was not read")


def _of_resource(data: memoryview, refuse: WorkBudget) -> Iterator[Point]:
    resource: Pairs = ()
    for part in _each(data, pb.ResourceMetrics.RESOURCE_FIELD_NUMBER, refuse):
        resource = _pairs(Resource.FromString(_small(part, refuse)).attributes)
    for scope in _each(data, pb.ResourceMetrics.SCOPE_METRICS_FIELD_NUMBER, refuse):
        for metric in _each(scope, pb.ScopeMetrics.METRICS_FIELD_NUMBER, refuse):
            yield from _of_metric(resource, metric, refuse)


def _of_metric(resource: Pairs, data: memoryview, refuse: WorkBudget) -> Iterator[Point]:
    parts = {number: part for number, part in _fields(data, refuse) if number < 16 and not isinstance(part, int)}
    if (number := next(filter(parts.__contains__, _KINDS), None)) is None:
        return
    body, kind = parts[number], _KINDS[number]
    if kind == "total":
        keys = pb.Sum.AGGREGATION_TEMPORALITY_FIELD_NUMBER, pb.Sum.IS_MONOTONIC_FIELD_NUMBER
        flags = {key: flag for key, flag in _fields(body, refuse) if key in keys and isinstance(flag, int)}
        kind = kind_of_sum(flags.get(keys[0], 0), bool(flags.get(keys[1])))
    name, unit = (
        _small(parts[key], refuse).decode() if key in parts else ""
        for key in (pb.Metric.NAME_FIELD_NUMBER, pb.Metric.UNIT_FIELD_NUMBER)
    )
    metric = Metric(name, unit, kind)
    # The points have this number in every kind of metric.
    for part in _each(body, pb.Gauge.DATA_POINTS_FIELD_NUMBER, refuse):
        if kind == "distribution":
            yield Point(resource, metric)
            continue
        try:
            point = pb.NumberDataPoint.FromString(_small(part, refuse))
        except (ValueError, DecodeError) as error:
            refuse("malformed", f"a data point is not in OTLP's form: {error}")
            continue
        field = None if point.flags & NO_VALUE else point.WhichOneof("value")
        value = float(getattr(point, field)) if field else None
        yield Point(resource, metric, _pairs(point.attributes), point.start_time_unix_nano, point.time_unix_nano, value)


def _small(data: memoryview, refuse: WorkBudget) -> bytes:
    if len(data) > MAX_PART:
        raise ValueError(f"a part is over {MAX_PART:,} bytes")
    refuse.work += len(data) // 8
    return bytes(data)


def _pairs(attributes: Any) -> Pairs:
    """Lists, maps and bytes name nothing, and are left out."""
    pairs = []
    for attribute in attributes:
        value = attribute.value
        if text := value.string_value:
            pairs.append((attribute.key, text))
        elif (field := value.WhichOneof("value")) in _NUMBERS:
            pairs.append((attribute.key, str(getattr(value, field)).lower()))
    return tuple(pairs)


def _each(data: memoryview, wanted: int, refuse: WorkBudget) -> Iterator[memoryview]:
    return (part for number, part in _fields(data, refuse) if number == wanted and not isinstance(part, int))


def _fields(data: memoryview, refuse: WorkBudget) -> Iterator[tuple[int, memoryview | int]]:
    """A message's varints and sized fields, by number. Raises ValueError."""
    at, end = 0, len(data)
    while at < end:
        if not refuse.allows(2):
            raise _Spent
        key, at = _varint(data, at)
        number, form = key >> 3, key & 7
        if not number or (form not in (_VARINT, _SIZED) and form not in _FIXED):
            raise ValueError("not protobuf")
        size, at = (_FIXED[form], at) if form in _FIXED else _varint(data, at)
        if form == _VARINT:
            yield number, size
        elif (at := at + size) > end:
            raise ValueError("cut short")
        elif form == _SIZED:
            yield number, data[at - size : at]


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    number = shift = 0
    while at < len(data) and shift < 70:
        byte, at = data[at], at + 1
        number, shift = number | (byte & 127) << shift, shift + 7
        if byte < 128:
            return number, at
    raise ValueError("cut short")
