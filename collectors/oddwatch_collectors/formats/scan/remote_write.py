"""This module scans the protobuf of a remote write request with Numba into a row for each sample.

An irregular series, such as one with a histogram, a bad time or no sample, is left for `RemoteWriteDecoder` to parse.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.formats.prompb import SERIES_1, SERIES_2, STALE, SYMBOL
from oddwatch_collectors.formats.scan.intrinsics import word_at
from oddwatch_collectors.formats.scan.kernels import (
    NUMBER,
    OTHER,
    SEED,
    Bytes,
    brief_kernel,
    hash_bytes,
    kernel,
    mix_word,
)
from oddwatch_collectors.times import EARLIEST, LATEST

SAMPLE = np.dtype(
    [
        ("key", np.int64),  # The key is a hash of the labels.
        ("time", np.int64),
        ("bits", np.uint64),
        ("kind", np.int64),  # An irregular series has a single row, of the kind OTHER.
        ("field", np.int64),  # The field is SERIES_1 or SERIES_2.
        ("start", np.int64),
        ("labels_end", np.int64),  # This offset equals the start unless all labels come before the samples.
        ("end", np.int64),
    ]
)
SYMBOLS = np.dtype([("key", np.uint64), ("start", np.uint32), ("end", np.uint32)])

_STALE = np.uint64(STALE)
_BYTES = 2
_LABELS, _SAMPLE, _HISTOGRAM_2, _HISTOGRAM_1 = (number << 3 | _BYTES for number in range(1, 5))
_VALUE = 1 << 3 | 1
_TIME = 2 << 3


@kernel
def _varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Return a varint's value and the offset after it. The offset is past `end` if the varint is cut short."""
    number = 0
    for count in range(min(10, end - at)):
        number |= int(np.int64(data[at + count] & 127)) << 7 * count
        if data[at + count] < 128:
            return number, at + count + 1
    return 0, end + 1


@kernel
def _field(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """Return a field's key, or 0 if no whole field is here, and the offsets at which its content starts and stops."""
    if at + 2 <= end and data[at] & 0x87 == _BYTES and data[at] >= 8 and data[at + 1] < 128:
        # Nearly all fields are short, and have a small number.
        stop = at + 2 + int(np.int64(data[at + 1]))
        return int(np.int64(data[at])) if stop <= end else 0, at + 2, stop
    key, start = _varint(data, at, end)
    stop = end + 1
    wire = key & 7
    if wire == 0:
        stop = _varint(data, start, end)[1]
    elif wire == _BYTES:
        size, start = _varint(data, start, end)
        stop = start + size if 0 <= size <= end else stop
    elif wire == 1 or wire == 5:
        stop = start + (8 if wire == 1 else 4)
    return key if key >= 8 and stop <= end else 0, start, stop


@brief_kernel
def symbols(data: Bytes, out: NDArray[np.void]) -> int:
    """Fill `out` with a 2.0 request's symbols, which may stand anywhere in the request, and return their number."""
    at = count = 0
    while at < len(data):
        key, start, at = _field(data, at, len(data))
        if key == 0:
            break
        if key == SYMBOL << 3 | _BYTES:
            if count < len(out):
                row = out[count]
                row["key"] = hash_bytes(data, start, at, SEED)
                row["start"] = start
                row["end"] = at
            count += 1
    return count


@kernel
def _sample(data: Bytes, at: int, end: int, row: np.void) -> bool:
    """Read a sample's time and value into `row`, and return whether the sample is valid protobuf."""
    row["time"] = 0
    row["bits"] = 0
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
    """Fill `out` with a series' samples.

    Return their number, 0 for an irregular series, or -1 if `out` is too short.
    """
    at = start
    labels_end = start
    used = 0
    labels = mix_word(SEED, np.uint64(field))
    while at < end:
        key, first, at = _field(data, at, end)
        if key == _SAMPLE:
            if used == len(out):
                return -1
            if not _sample(data, first, at, out[used]) or not EARLIEST <= out[used]["time"] <= LATEST:
                return 0
            used += 1
        elif key == _LABELS and field == SERIES_1:
            labels = hash_bytes(data, first, at, labels)
            labels_end = start if used else at
        elif key == _LABELS:
            while first < at:
                reference, first = _varint(data, first, at)
                if first > at or not 0 <= reference < len(texts):
                    return 0
                labels = mix_word(labels, texts[reference]["key"])
        elif key < 24 or key == (_HISTOGRAM_1 if field == SERIES_1 else _HISTOGRAM_2):
            return 0
    for index in range(used):
        row = out[index]
        row["key"] = np.int64(labels)
        row["kind"] = NUMBER
        row["labels_end"] = labels_end
    return used


@kernel
def scan(data: Bytes, at: int, texts: NDArray[np.void], out: NDArray[np.void]) -> tuple[int, int]:
    """Fill `out` with the samples of whole series. Return the offset at which to go on, and the number of rows filled.

    The offset is -1 if the rest of the data is not protobuf.
    """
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
                out[used]["kind"] = OTHER
                count = 1
            for index in range(used, used + count):
                row = out[index]
                row["field"] = key >> 3
                row["start"] = start
                row["end"] = end
            used += count
        at = end
    return at, used


@brief_kernel
def fill_columns(rows: NDArray[np.void], times: NDArray[np.int64], values: Any) -> int:
    """Fill `times` and `values`, and return how many rows are irregular or stale. Every NaN becomes a quiet NaN."""
    irregular = 0
    for index in range(len(rows)):
        row = rows[index]
        value = np.uint64(row["bits"]).view(np.float64)
        times[index] = row["time"]
        values[index] = value if value == value else np.nan
        irregular += row["kind"] == OTHER or row["bits"] == _STALE
    return irregular
