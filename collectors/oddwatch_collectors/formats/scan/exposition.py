"""This module scans Prometheus's text format into rows with Numba, for `ExpositionDecoder`.

The scanner hashes a series' name and labels without checking them, since Python parses each new series.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.formats.lines import MAX_LINE_BYTES
from oddwatch_collectors.formats.scan.kernels import (
    NO_STAMP,
    NUMBER,
    OTHER,
    SEED,
    Bytes,
    brief_kernel,
    find_stop,
    hash_bytes,
    kernel,
    mix_word,
    read_decimal,
    read_digits,
)

SAMPLE = np.dtype(
    [
        ("key", np.int64),  # The key is a hash of the topic, the metric and the labels.
        ("metric", np.int64),  # This is a hash of the metric alone.
        ("stamp", np.int64),
        ("value", np.float64),
        ("kind", np.int64),  # The kind is OTHER unless the line has a plain number and at most a whole timestamp.
        ("line", np.int64),  # This field and the following ones are offsets into the data.
        ("name_end", np.int64),
        ("labels_end", np.int64),
        ("end", np.int64),
    ]
)

_LARGEST_MS = 10**14
"""A larger timestamp is in some finer unit."""
_NEWLINE, _RETURN, _SPACE, _TAB, _QUOTE, _HASH, _OPEN, _CLOSE = map(np.uint8, b'\n\r \t"#{}')


@kernel
def _skip_blanks(data: Bytes, at: int) -> int:
    """Return the offset after any spaces and tabs."""
    while data[at] == _SPACE or data[at] == _TAB:
        at += 1
    return at


@kernel
def _labels_end(data: Bytes, at: int) -> int:
    """Return the offset after the closing brace, or that of the line's end."""
    quoted = False
    while True:
        at = find_stop(data, at, _QUOTE, _QUOTE if quoted else _CLOSE)
        if data[at] != _QUOTE:
            return at + 1 if data[at] == _CLOSE else at
        at += 1
        quoted = not quoted


@kernel
def scan(data: Bytes, at: int, topic: int, out: NDArray[np.void]) -> tuple[int, int]:
    """Fill `out` with a row for each sample's line. Return the offset at which to go on, and the number of rows filled.

    `data` must end with a newline. `topic` is a hash of the message's topic.
    """
    used = 0
    while at < len(data) and used < len(out):
        if data[at] == _SPACE or _TAB <= data[at] <= _RETURN:
            at += 1
            continue
        if data[at] != _HASH:
            row = out[used]
            row["line"] = at
            row["stamp"] = NO_STAMP
            used += 1
            while data[at] != _OPEN and data[at] != _SPACE and data[at] != _TAB and data[at] != _NEWLINE:
                at += 1
            metric = hash_bytes(data, row["line"], at, SEED)
            row["metric"] = np.int64(metric)
            row["name_end"] = at
            if data[_skip_blanks(data, at)] == _OPEN:
                at = _labels_end(data, at)
            key = hash_bytes(data, row["name_end"], at, mix_word(metric, np.uint64(topic)))
            row["key"] = np.int64(key)
            row["labels_end"] = at
            end, kind, row["value"] = read_decimal(data, _skip_blanks(data, at))
            at = _skip_blanks(data, end)
            if at > end and data[at] != _NEWLINE and data[at] != _RETURN:
                at, row["stamp"] = read_digits(data, at, 0)
                at = _skip_blanks(data, at)
                if row["stamp"] < 0:
                    kind = OTHER
            at += data[at] == _RETURN
            row["kind"] = NUMBER if kind == NUMBER and data[at] == _NEWLINE else OTHER
            row["end"] = at = find_stop(data, at, _NEWLINE, _NEWLINE)
        at = find_stop(data, at, _NEWLINE, _NEWLINE)
    return at, used


@brief_kernel
def fill_columns(rows: NDArray[np.void], unit_ms: int, arrived: int, times: NDArray[np.int64], values: Any) -> int:
    """Fill `times` with milliseconds since the epoch and `values`, and return how many rows are of the kind OTHER.

    `unit_ms` is the unit of the timestamps. A row whose line or timestamp is too large becomes OTHER.
    """
    irregular = 0
    for index in range(len(rows)):
        row = rows[index]
        stated = min(max(row["stamp"], 0), _LARGEST_MS) * unit_ms
        if stated >= _LARGEST_MS or row["end"] - row["line"] > MAX_LINE_BYTES:
            row["kind"] = OTHER
        times[index] = arrived if row["stamp"] == NO_STAMP else stated
        values[index] = row["value"]
        irregular += row["kind"] == OTHER
    return irregular
