"""The protobuf messages of Prometheus's remote write. The fields of a 1.0 and a 2.0 request share no number."""

from collections.abc import Iterator
from functools import cache
from typing import Any

from oddwatch_collectors.refusals import Patience

SERIES_1, SYMBOL, SERIES_2 = 1, 4, 5
_MESSAGES = {
    "Label": {1: "string name", 2: "string value"},
    # As bits, since turning a signalling NaN into a Python float may change it.
    "Sample": {1: "fixed64 bits", 2: "int64 timestamp"},
    "Series1": {1: "repeated Label labels", 2: "repeated Sample samples", 4: "repeated bytes histograms"},
    "Series2": {1: "repeated uint32 labels_refs", 2: "repeated Sample samples", 3: "repeated bytes histograms"},
    "WriteRequest": {SERIES_1: "repeated Series1 timeseries"},
}


@cache
def message_class(name: str) -> Any:
    """The parts of Prometheus's messages that hold samples."""
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="write.proto", syntax="proto3")
    for message, declared in _MESSAGES.items():
        described = file.message_type.add(name=message)
        for number, declaration in declared.items():
            *repeated, kind, title = declaration.split()
            typed = {"type_name": kind} if kind in _MESSAGES else {"type": getattr(field, f"TYPE_{kind.upper()}")}
            label = field.LABEL_REPEATED if repeated else field.LABEL_OPTIONAL
            described.field.add(name=title, number=number, label=label, **typed)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def _varint(data: bytes, at: int) -> tuple[int, int]:
    number = 0
    for count, byte in enumerate(data[at : at + 10]):
        number |= (byte & 127) << 7 * count
        if byte < 128:
            return number, at + count + 1
    raise ValueError("cut short")


def fields(request: bytes, refuse: Patience) -> Iterator[tuple[int, bytes]]:
    """Parsed whole, a request of tiny fields would take twenty times its size. Raises ValueError."""
    at = 0
    refuse.begin(len(request))
    while at < len(request):
        if not refuse.lasts(2):
            # Its series cannot be counted without reading it, so the rest counts as one.
            return refuse("unread", f"too little could be used, so the last {len(request) - at:,} bytes were not read")
        key, at = (request[at], at + 1) if request[at] < 128 else _varint(request, at)
        if key < 8 or key & 7 not in (0, 1, 2, 5):
            raise ValueError("not protobuf")
        size, start = (8 if key & 7 == 1 else 4, at) if key & 1 else _varint(request, at)
        at = start + (size if key & 7 else 0)
        if at > len(request):
            raise ValueError("cut short")
        if key & 7 == 2:
            yield key >> 3, request[start:at]
