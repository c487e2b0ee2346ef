"""This module declares the protobuf messages of Prometheus's remote write, for its decoder and its scanner."""

from functools import cache
from typing import Any

SERIES_1 = 1
SYMBOL = 4
SERIES_2 = 5
"""These are a request's field numbers. The fields of a 1.0 request and of a 2.0 request share no number."""
STALE = 0x7FF0000000000002
"""These are the bits of the NaN with which Prometheus marks the end of a series."""
_MESSAGES = {
    "Label": {1: "string name", 2: "string value"},
    # The value is declared as bits, since turning a signalling NaN into a Python float may change it.
    "Sample": {1: "fixed64 bits", 2: "int64 timestamp"},
    "Series1": {1: "repeated Label labels", 2: "repeated Sample samples", 4: "repeated bytes histograms"},
    "Series2": {1: "repeated uint32 labels_refs", 2: "repeated Sample samples", 3: "repeated bytes histograms"},
    "WriteRequest": {SERIES_1: "repeated Series1 timeseries"},
}


@cache
def message_class(name: str) -> Any:
    """Return the protobuf class of a message in `_MESSAGES`, which has only the fields that samples need."""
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


def write_request() -> Any:
    """Return the class of a remote write 1.0 request, with which tests and benchmarks build requests."""
    return message_class("WriteRequest")
