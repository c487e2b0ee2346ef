"""This module parses an OTLP request in JSON into data points.

Each array is left unparsed until its turn, since junk can take thirty times its size in memory once parsed.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, TypeVar

import msgspec
from msgspec import Raw

from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.gpus import Pairs
from oddwatch_collectors.formats.json_stream import raw_items
from oddwatch_collectors.formats.otlp.points import MAX_PART_BYTES, NO_VALUE, DataPoint, OtlpMetric, kind_of_sum

_NULL = Raw(b"null")
_Text = Annotated[str, msgspec.Meta(max_length=MAX_PART_BYTES)]


class _Object(msgspec.Struct, rename="camel"):
    """This base class of OTLP's objects ignores unknown keys, as the specification asks. Null counts as no key."""


class _Value(_Object):
    string_value: str | None = None
    int_value: int | None = None
    bool_value: bool | None = None
    double_value: float | None = None


class _Attribute(_Object):
    key: str = ""
    value: _Value | None = None


class _Point(_Object):
    attributes: Raw = _NULL
    start_time_unix_nano: int | None = None
    time_unix_nano: int | None = None
    as_double: float | None = None
    as_int: int | None = None
    flags: int | None = None


class _Data(_Object):
    data_points: Raw = _NULL
    aggregation_temporality: int | str | None = None
    is_monotonic: bool | None = None


class _Metric(_Object):
    name: _Text | None = None
    unit: _Text | None = None
    gauge: _Data | None = None
    sum: _Data | None = None
    histogram: _Data | None = None
    exponential_histogram: _Data | None = None
    summary: _Data | None = None


class _Scope(_Object):
    metrics: Raw = _NULL


class _Resource(_Object):
    attributes: Raw = _NULL


class _ResourceMetrics(_Object):
    resource: _Resource | None = None
    scope_metrics: Raw = _NULL


class JsonRequest(_Object):
    """A `JsonRequest` is the outermost object of a request, with its array of resources still unparsed."""

    resource_metrics: Raw = _NULL


_Item = TypeVar("_Item")


def parse(payload: bytes) -> JsonRequest:
    """Parse the outermost object of a request. Raise ValueError if the payload is no such object."""
    return _decode(payload, JsonRequest)


def points(request: JsonRequest, refuse: WorkBudget) -> Iterator[DataPoint]:
    """Yield the request's data points. A malformed item is refused, and the other items are still read."""
    for item in _each(request.resource_metrics, _ResourceMetrics, refuse):
        try:
            resource = _pairs(item.resource.attributes, refuse) if item.resource else ()
        except ValueError as error:
            refuse("malformed", f"a resource is not in OTLP's form: {quote(error, 120)}")
            continue
        for scope in _each(item.scope_metrics, _Scope, refuse):
            for metric in _each(scope.metrics, _Metric, refuse):
                yield from _of_metric(resource, metric, refuse)


def _of_metric(resource: Pairs, parsed: _Metric, refuse: WorkBudget) -> Iterator[DataPoint]:
    data = parsed.gauge or parsed.sum or parsed.histogram or parsed.exponential_histogram or parsed.summary or _Data()
    metric = OtlpMetric(parsed.name or "", parsed.unit or "", "level" if parsed.gauge else "distribution")
    if data is parsed.sum:
        # OTLP forbids an enum's name, but protobuf's own printers write it.
        stated = data.aggregation_temporality
        if isinstance(stated, str):
            temporality = 1 if stated in ("1", "AGGREGATION_TEMPORALITY_DELTA") else 0
        else:
            temporality = stated or 0
        metric = metric._replace(kind=kind_of_sum(temporality, bool(data.is_monotonic)))
    for point in _each(data.data_points, _Point, refuse):
        try:
            attributes = _pairs(point.attributes, refuse)
            value = point.as_double if point.as_int is None else float(point.as_int)
        except (ValueError, OverflowError) as error:
            refuse("malformed", f"a data point is not in OTLP's form: {quote(error, 120)}")
            continue
        times = point.start_time_unix_nano or 0, point.time_unix_nano or 0
        yield DataPoint(resource, metric, attributes, *times, None if (point.flags or 0) & NO_VALUE else value)


def _decode(text: bytes | Raw, form: type[_Item]) -> _Item:
    """Parse JSON into `form`. The parsing is not strict, since 64-bit integers and NaN come as strings."""
    try:
        return msgspec.json.decode(text, type=form, strict=False)
    except RecursionError:
        raise ValueError("nested too deeply") from None


def _each(array: Raw, form: type[_Item], refuse: WorkBudget) -> Iterator[_Item]:
    """Yield the items of an array, each parsed into `form`, and refuse the items that do not fit."""
    if array == _NULL:
        return
    for item in raw_items(bytes(array), refuse):
        try:
            yield _decode(item, form)
        except ValueError as error:
            refuse("malformed", f"{quote(bytes(item))} is not in OTLP's form: {quote(error, 120)}")


def _pairs(attributes: Raw, refuse: WorkBudget) -> Pairs:
    if len(attributes) > MAX_PART_BYTES:
        raise ValueError(f"its attributes are over {MAX_PART_BYTES:,} bytes")
    refuse.work += len(attributes) // 32
    return _read_pairs(bytes(attributes))


@lru_cache(maxsize=256)
def _read_pairs(text: bytes) -> Pairs:
    """Return attributes as pairs of text. Lists, maps and bytes name nothing, and are left out."""
    if text == b"null":
        return ()
    pairs = []
    for attribute in _decode(text, list[_Attribute]):
        string, *numbers = msgspec.structs.astuple(attribute.value or _Value())
        if shown := string or next((str(number).lower() for number in numbers if number is not None), ""):
            pairs.append((attribute.key, shown))
    return tuple(pairs)
