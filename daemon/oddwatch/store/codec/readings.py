"""Readings as few bytes, for the journal. Each is written as what tells it from the one before.

A reading is a byte of flags and then, as the flags ask, its time (8 bytes), its entity (4), its sensor (4) and its
value: a whole number (2), thousandths (4), or all its bits (8). Numbers are little-endian, and nothing is rounded.
"""

from typing import Any

import numpy as np

from oddwatch_collectors.batch import READING, Readings
from oddwatch_collectors.formats.scan.kernels import kernel

_NEW_TIME, _NEXT_ENTITY, _NEW_ENTITY, _NEXT_SENSOR, _NEW_SENSOR, _WHOLE, _THOUSANDTHS = (1 << bit for bit in range(7))
_LONGEST = 25


def pack(readings: Readings) -> memoryview:
    packed = np.empty(_LONGEST * len(readings), np.uint8)
    return packed[: _pack(np.require(readings, requirements=("C", "W")), packed)].data


def unpack(packed: bytes, count: int) -> Readings:
    if count > len(packed):
        raise ValueError("the readings are cut short")
    readings = np.empty(count, READING)
    if _unpack(np.frombuffer(packed + bytes(_LONGEST), np.uint8), readings) != len(packed):
        raise ValueError("the readings do not fill their bytes")
    return readings


@kernel
def _put(packed: Any, at: int, number: Any, size: int) -> int:
    for byte in range(size):
        packed[np.uint64(at + byte)] = number >> 8 * byte
    return at + size


@kernel
def _get(packed: Any, at: int, size: int) -> tuple[int, int]:
    number = 0
    for byte in range(size):
        number |= int(np.int64(packed[at + byte])) << 8 * byte
    return at + size, number << 64 - 8 * size >> 64 - 8 * size


@kernel
def _pack(readings: Any, packed: Any) -> int:
    at = time = entity = sensor = 0
    for reading in readings:
        head, flags, at = at, 0, at + 1
        if reading["time"] != time:
            flags, at = flags | _NEW_TIME, _put(packed, at, reading["time"], 8)
        if reading["entity"] == entity + 1:
            flags |= _NEXT_ENTITY
        elif reading["entity"] != entity:
            flags, at = flags | _NEW_ENTITY, _put(packed, at, reading["entity"], 4)
        if reading["sensor"] == sensor + 1:
            flags |= _NEXT_SENSOR
        elif reading["sensor"] != sensor:
            flags, at = flags | _NEW_SENSOR, _put(packed, at, reading["sensor"], 4)
        time, entity, sensor, value = reading["time"], reading["entity"], reading["sensor"], reading["value"]
        bits = np.float64(value).view(np.int64)
        if abs(value) < 2**15 and np.float64(np.int64(value)).view(np.int64) == bits:
            flags, at = flags | _WHOLE, _put(packed, at, np.int64(value), 2)
        elif 0 < abs(value) < 2**21 and np.rint(1000 * value) / 1000 == value:
            flags, at = flags | _THOUSANDTHS, _put(packed, at, np.int64(np.rint(1000 * value)), 4)
        else:
            at = _put(packed, at, bits, 8)
        _put(packed, head, flags, 1)
    return at


@kernel
def _unpack(packed: Any, readings: Any) -> int:
    """`packed` has room for one more reading after its end. Returns the bytes that were read, or -1 if they ran out."""
    at = time = entity = sensor = 0
    for reading in readings:
        if at + _LONGEST > len(packed):
            return -1
        at, flags = _get(packed, at, 1)
        if flags & _NEW_TIME:
            at, time = _get(packed, at, 8)
        at, entity = _get(packed, at, 4) if flags & _NEW_ENTITY else (at, entity + bool(flags & _NEXT_ENTITY))
        at, sensor = _get(packed, at, 4) if flags & _NEW_SENSOR else (at, sensor + bool(flags & _NEXT_SENSOR))
        at, number = _get(packed, at, 2 if flags & _WHOLE else 4 if flags & _THOUSANDTHS else 8)
        reading["time"], reading["entity"], reading["sensor"] = time, entity, sensor
        if flags & (_WHOLE | _THOUSANDTHS):
            reading["value"] = number / (1 if flags & _WHOLE else 1000)
        else:
            reading["value"] = np.int64(number).view(np.float64)
    return at
