"""This module packs readings into few bytes for the journal, by writing how each differs from the one before.

A reading is a byte of flags and then, as the flags say, its time (8 bytes), its entity (4), its sensor (4) and its
value: a whole number (2), thousandths (4), or all its bits (8). Numbers are little-endian, and nothing is rounded.
"""

from typing import Any

import numpy as np

from oddwatch_collectors.batch import READING, Readings
from oddwatch_collectors.formats.scan.kernels import kernel

_NEW_TIME, _NEXT_ENTITY, _NEW_ENTITY, _NEXT_SENSOR, _NEW_SENSOR, _WHOLE, _THOUSANDTHS = (1 << bit for bit in range(7))
_MAX_READING_BYTES = 1 + 8 + 4 + 4 + 8
"""This is the size of a reading that has every field."""
_WHOLE_LIMIT = 2**15
_THOUSANDTHS_LIMIT = 2**21
"""A value must be below these limits to fit in two bytes as a whole number, or in four bytes as thousandths."""


def pack(readings: Readings) -> memoryview:
    packed = np.empty(_MAX_READING_BYTES * len(readings), np.uint8)
    return packed[: _pack(np.require(readings, requirements=("C", "W")), packed)].data


def unpack(packed: bytes, count: int) -> Readings:
    """Return the `count` readings that the bytes hold, or raise ValueError if they hold more or fewer."""
    if count > len(packed):
        raise ValueError("the readings are cut short")
    readings = np.empty(count, READING)
    if _unpack(np.frombuffer(packed + bytes(_MAX_READING_BYTES), np.uint8), readings) != len(packed):
        raise ValueError("the readings do not fill their bytes")
    return readings


@kernel
def _put(packed: Any, at: int, number: Any, size: int) -> int:
    """Write a number as `size` bytes at offset `at`, and return the offset after it."""
    for byte in range(size):
        packed[np.uint64(at + byte)] = number >> 8 * byte
    return at + size


@kernel
def _get(packed: Any, at: int, size: int) -> tuple[int, int]:
    """Return the offset after the `size` bytes at `at`, and the signed number that they hold."""
    number = 0
    for byte in range(size):
        number |= int(np.int64(packed[at + byte])) << 8 * byte
    unused_bits = 64 - 8 * size
    return at + size, (number << unused_bits) >> unused_bits


@kernel
def _pack(readings: Any, packed: Any) -> int:
    """Write the readings into `packed`, and return the number of bytes that were used."""
    at = time = entity = sensor = 0
    for reading in readings:
        flags_at = at
        flags = 0
        at += 1
        if reading["time"] != time:
            flags |= _NEW_TIME
            at = _put(packed, at, reading["time"], 8)
        if reading["entity"] == entity + 1:
            flags |= _NEXT_ENTITY
        elif reading["entity"] != entity:
            flags |= _NEW_ENTITY
            at = _put(packed, at, reading["entity"], 4)
        if reading["sensor"] == sensor + 1:
            flags |= _NEXT_SENSOR
        elif reading["sensor"] != sensor:
            flags |= _NEW_SENSOR
            at = _put(packed, at, reading["sensor"], 4)
        time, entity, sensor, value = reading["time"], reading["entity"], reading["sensor"], reading["value"]
        bits = np.float64(value).view(np.int64)
        if abs(value) < _WHOLE_LIMIT and np.float64(np.int64(value)).view(np.int64) == bits:
            flags |= _WHOLE
            at = _put(packed, at, np.int64(value), 2)
        elif 0 < abs(value) < _THOUSANDTHS_LIMIT and np.rint(1000 * value) / 1000 == value:
            flags |= _THOUSANDTHS
            at = _put(packed, at, np.int64(np.rint(1000 * value)), 4)
        else:
            at = _put(packed, at, bits, 8)
        _put(packed, flags_at, flags, 1)
    return at


@kernel
def _unpack(packed: Any, readings: Any) -> int:
    """Fill `readings`, and return the number of bytes that were read, or -1 if they ran out.

    `packed` must be padded with room for one more reading.
    """
    at = time = entity = sensor = 0
    for reading in readings:
        if at + _MAX_READING_BYTES > len(packed):
            return -1
        at, flags = _get(packed, at, 1)
        if flags & _NEW_TIME:
            at, time = _get(packed, at, 8)
        if flags & _NEW_ENTITY:
            at, entity = _get(packed, at, 4)
        elif flags & _NEXT_ENTITY:
            entity += 1
        if flags & _NEW_SENSOR:
            at, sensor = _get(packed, at, 4)
        elif flags & _NEXT_SENSOR:
            sensor += 1
        reading["time"], reading["entity"], reading["sensor"] = time, entity, sensor
        if flags & _WHOLE:
            at, number = _get(packed, at, 2)
            reading["value"] = number
        elif flags & _THOUSANDTHS:
            at, number = _get(packed, at, 4)
            reading["value"] = number / 1000
        else:
            at, number = _get(packed, at, 8)
            reading["value"] = np.int64(number).view(np.float64)
    return at
