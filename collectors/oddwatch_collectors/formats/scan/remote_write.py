"""Scan the protobuf of a remote write request into columns. A series that is at all odd is left to Python."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.formats.prompb import SERIES_1, SERIES_2, STALE, SYMBOL
from oddwatch_collectors.formats.scan.intrinsics import word_at
from oddwatch_collectors.formats.scan.kernels import NUMBER, OTHER, SEED, Bytes, brief, hashed, kernel, mixed
from oddwatch_collectors.times import EARLIEST, LATEST

SAMPLE = np.dtype(
    [
        ("key", np.int64),  # A hash of the labels.
        ("time", np.int64),
        ("bits", np.uint64),
        ("kind", np.int64),  # OTHER for the one row of an odd series.
        ("field", np.int64),  # SERIES_1 or SERIES_2.
        ("start", np.int64),
        ("labels_end", np.int64),  # The start, unless all labels come before the samples.
        ("end", np.int64),
    ]
)
SYMBOLS = np.dtype([("key", np.uint64), ("start", np.uint32), ("end", np.uint32)])

_STALE = np.uint64(STALE)
_BYTES = 2
_LABELS, _SAMPLE, _HISTOGRAM_2, _HISTOGRAM_1 = (number << 3 | _BYTES for number in range(1, 5))
_VALUE, _TIME = 1 << 3 | 1, 2 << 3


@kernel
def _varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The number, and where it ends: past `end` if it is cut short."""
    number = 0
    for count in range(min(10, end - at)):
        number |= int(np.int64(data[at + count] & 127)) << 7 * count
        if data[at + count] < 128:
            return number, at + count + 1
    return 0, end + 1


@kernel
def _field(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """The key, which is 0 if this is no whole field, and where its content starts and stops."""
    if at + 2 <= end and data[at] & 0x87 == _BYTES and data[at] >= 8 and data[at + 1] < 128:
        # Nearly all are short, and have a small number.
        stop = at + 2 + int(np.int64(data[at + 1]))
        return int(np.int64(data[at])) if stop <= end else 0, at + 2, stop
    key, start = _varint(data, at, end)
    stop, wire = end + 1, key & 7
    if wire == 0:
        stop = _varint(data, start, end)[1]
    elif wire == _BYTES:
        size, start = _varint(data, start, end)
        stop = start + size if 0 <= size <= end else stop
    elif wire == 1 or wire == 5:
        stop = start + (8 if wire == 1 else 4)
    return key if key >= 8 and stop <= end else 0, start, stop


@brief
def symbols(data: Bytes, out: NDArray[np.void]) -> int:
    """Fill `out` with the texts of a 2.0 request, which may stand anywhere in it, and return how many there are."""
    at = count = 0
    while at < len(data):
        key, start, at = _field(data, at, len(data))
        if key == 0:
            break
        if key == SYMBOL << 3 | _BYTES:
            if count < len(out):
                row = out[count]
                row["key"], row["start"], row["end"] = hashed(data, start, at, SEED), start, at
            count += 1
    return count


@kernel
def _sample(data: Bytes, at: int, end: int, row: np.void) -> bool:
    row["time"], row["bits"] = 0, 0
    while at < end:
        key, start, at = _field(data, at, end)
        if key == 0:
            return False
        if key == _VALUE:
            row["bits"] = word_at(data, start)
        elif key == _TIME:
            row["time"] = _varint(data, start, at)[0]
    return True


@kernel
def _series(data: Bytes, start: int, end: int, field: int, texts: NDArray[np.void], out: NDArray[np.void]) -> int:
    """Returns the rows filled: none for an odd series, and -1 if there is no room for it."""
    at, labels_end, used, labels = start, start, 0, mixed(SEED, np.uint64(field))
    while at < end:
        key, first, at = _field(data, at, end)
        if key == _SAMPLE:
            if used == len(out):
                return -1
            if not _sample(data, first, at, out[used]) or not EARLIEST <= out[used]["time"] <= LATEST:
                return 0
            used += 1
        elif key == _LABELS and field == SERIES_1:
            labels, labels_end = hashed(data, first, at, labels), start if used else at
        elif key == _LABELS:
            while first < at:
                reference, first = _varint(data, first, at)
                if first > at or not 0 <= reference < len(texts):
                    return 0
                labels = mixed(labels, texts[reference]["key"])
        elif key < 24 or key == (_HISTOGRAM_1 if field == SERIES_1 else _HISTOGRAM_2):
            return 0
    for index in range(used):
        row = out[index]
        row["key"], row["kind"], row["labels_end"] = np.int64(labels), NUMBER, labels_end
    return used


@kernel
def scan(data: Bytes, at: int, texts: NDArray[np.void], out: NDArray[np.void]) -> tuple[int, int]:
    """Fill `out` with whole series. Return where to go on, or -1 if the rest is not protobuf, and the rows filled."""
    used = 0
    while at < len(data) and used < len(out):
        key, start, end = _field(data, at, len(data))
        if key == 0:
            return -1, used
        if key == SERIES_1 << 3 | _BYTES or key == SERIES_2 << 3 | _BYTES:
            count = _series(data, start, end, key >> 3, texts, out[used:])
            if count < 0 and used:
                break
            if count <= 0:
                out[used]["kind"], count = OTHER, 1
            for index in range(used, used + count):
                row = out[index]
                row["field"], row["start"], row["end"] = key >> 3, start, end
            used += count
        at = end
    return at, used


@brief
def unpack(rows: NDArray[np.void], times: NDArray[np.int64], values: Any) -> int:
    """Fill `times` and `values`, and return how many rows are odd or stale. Every NaN becomes the usual, quiet one."""
    odd = 0
    for index in range(len(rows)):
        row = rows[index]
        value = np.uint64(row["bits"]).view(np.float64)
        times[index], values[index] = row["time"], value if value == value else np.nan
        odd += row["kind"] == OTHER or row["bits"] == _STALE
    return odd
