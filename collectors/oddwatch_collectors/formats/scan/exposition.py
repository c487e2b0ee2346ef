"""Scan Prometheus's text format into columns. It checks nothing of a series that Python has not read before."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.formats.lines import MAX_LINE
from oddwatch_collectors.formats.scan.kernels import (
    NO_STAMP,
    NUMBER,
    OTHER,
    SEED,
    Bytes,
    brief,
    decimal,
    digits,
    hashed,
    kernel,
    mixed,
    until,
)

SAMPLE = np.dtype(
    [
        ("key", np.int64),  # A hash of the topic, the metric and the labels.
        ("metric", np.int64),  # That of the metric alone.
        ("stamp", np.int64),
        ("value", np.float64),
        ("kind", np.int64),  # OTHER where more follows the labels than a plain number and a whole timestamp.
        ("line", np.int64),
        ("name_end", np.int64),
        ("labels_end", np.int64),
        ("end", np.int64),
    ]
)

_LARGEST_MS = 10**14
"""A larger timestamp is in some finer unit."""
_NEWLINE, _RETURN, _SPACE, _TAB, _QUOTE, _HASH, _OPEN, _CLOSE = map(np.uint8, b'\n\r \t"#{}')


@kernel
def _blanks(data: Bytes, at: int) -> int:
    while data[at] == _SPACE or data[at] == _TAB:
        at += 1
    return at


@kernel
def _labels_end(data: Bytes, at: int) -> int:
    """Past the closing brace, or the line's end."""
    quoted = False
    while True:
        at = until(data, at, _QUOTE, _QUOTE if quoted else _CLOSE)
        if data[at] != _QUOTE:
            return at + 1 if data[at] == _CLOSE else at
        at, quoted = at + 1, not quoted


@kernel
def scan(data: Bytes, at: int, topic: int, out: NDArray[np.void]) -> tuple[int, int]:
    """Fill `out` with a row a line. Return where to go on, and the rows filled. The data ends with a newline."""
    used = 0
    while at < len(data) and used < len(out):
        if data[at] == _SPACE or _TAB <= data[at] <= _RETURN:
            at += 1
            continue
        if data[at] != _HASH:
            row = out[used]
            row["line"], row["stamp"], used = at, NO_STAMP, used + 1
            while data[at] != _OPEN and data[at] != _SPACE and data[at] != _TAB and data[at] != _NEWLINE:
                at += 1
            metric = hashed(data, row["line"], at, SEED)
            row["metric"], row["name_end"] = np.int64(metric), at
            if data[_blanks(data, at)] == _OPEN:
                at = _labels_end(data, at)
            key = hashed(data, row["name_end"], at, mixed(metric, np.uint64(topic)))
            row["key"], row["labels_end"] = np.int64(key), at
            end, kind, row["value"] = decimal(data, _blanks(data, at))
            at = _blanks(data, end)
            if at > end and data[at] != _NEWLINE and data[at] != _RETURN:
                at, row["stamp"] = digits(data, at, 0)
                at, kind = _blanks(data, at), kind if row["stamp"] >= 0 else OTHER
            at += data[at] == _RETURN
            row["kind"] = NUMBER if kind == NUMBER and data[at] == _NEWLINE else OTHER
            row["end"] = at = until(data, at, _NEWLINE, _NEWLINE)
        at = until(data, at, _NEWLINE, _NEWLINE)
    return at, used


@brief
def date(rows: NDArray[np.void], unit: int, arrived: int, times: NDArray[np.int64], values: Any) -> int:
    """Fill `times` and `values`, and return how many rows are of the kind OTHER. `unit` is in milliseconds."""
    odd = 0
    for index in range(len(rows)):
        row = rows[index]
        stated = min(max(row["stamp"], 0), _LARGEST_MS) * unit
        if stated >= _LARGEST_MS or row["end"] - row["line"] > MAX_LINE:
            row["kind"] = OTHER
        times[index], values[index] = arrived if row["stamp"] == NO_STAMP else stated, row["value"]
        odd += row["kind"] == OTHER
    return odd
