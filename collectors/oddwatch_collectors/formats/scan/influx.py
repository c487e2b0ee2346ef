"""Scan Influx line protocol into columns."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.formats.scan.kernels import (
    BAD_LINE,
    LONG_NUMBER,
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
    until,
)
from oddwatch_collectors.times import EARLIEST, LATEST

FIELD = np.dtype(
    [
        ("key", np.int64),  # A hash of the measurement, the tags and the field's name.
        ("stamp", np.int64),
        ("value", np.float64),
        ("kind", np.int64),
        ("line", np.int64),
        ("series_end", np.int64),
        ("name", np.int64),
        ("name_end", np.int64),
        ("end", np.int64),
    ]
)

BAD_TIME = BAD_LINE + 1

_NEWLINE, _RETURN, _SPACE, _TAB, _COMMA, _EQUALS, _QUOTE, _HASH = map(np.uint8, b'\n\r \t,="#')
_MINUS, _PLUS, _I, _U, _T, _F = b"-+iutf"


@kernel
def _value(data: Bytes, at: int) -> tuple[int, int, float]:
    """Where the value ends, its kind, and the number."""
    if data[at] == _QUOTE:
        at = until(data, at + 1, _QUOTE, _QUOTE)
        return (at + 1, OTHER, 0.0) if data[at] == _QUOTE else (at, BAD_LINE, 0.0)
    if data[at] | 32 == _T or data[at] | 32 == _F:
        start = at
        while 97 <= data[at] | 32 <= 122:
            at += 1
        return at, OTHER if at - start == 1 or at - start == 4 + (data[start] | 32 == _F) else BAD_LINE, 0.0
    start = at + (data[at] == _MINUS or data[at] == _PLUS)
    end, whole = digits(data, start, 0)
    typed = data[end] == _I or data[end] == _U
    if end > start and (typed or data[end] <= _COMMA):
        return end + typed, NUMBER if whole >= 0 else LONG_NUMBER, -1.0 * whole if data[at] == _MINUS else 1.0 * whole
    return decimal(data, at)


@kernel
def scan(data: Bytes, at: int, out: NDArray[np.void]) -> tuple[int, int]:
    """Fill `out` with whole lines. Return where to go on, and the rows filled. A bad line takes one row."""
    used = 0
    while at < len(data):
        if data[at] <= _SPACE:
            at += 1
            continue
        line, first = at, used
        good = comment = data[at] == _HASH
        if not comment:
            series_end = at = until(data, at, _SPACE, _SPACE)
            series, good = hashed(data, line, at, SEED), data[at] == _SPACE
            while data[at] == _SPACE:
                at += 1
            while good:
                if used == len(out):
                    if first:
                        return line, first
                    good = False
                    break
                row = out[used]
                row["line"], row["series_end"], row["name"] = line, series_end, at
                at = until(data, at, _EQUALS, _SPACE)
                good = data[at] == _EQUALS and at > row["name"]
                if good:
                    row["key"], row["name_end"] = np.int64(hashed(data, row["name"], at, series)), at
                    at, row["kind"], row["value"] = _value(data, at + 1)
                    row["end"], good = at, row["kind"] != BAD_LINE
                    used += 1
                if not good or data[at] != _COMMA:
                    break
                at += 1
            stamp, end = NO_STAMP, at
            while data[at] == _SPACE:
                at += 1
            if good and at > end and data[at] > _SPACE:
                start = at + (data[at] == _MINUS)
                negative = start > at
                at, stamp = digits(data, start, 0)
                good, stamp = at > start and stamp >= 0, -stamp if negative else stamp
            while data[at] == _SPACE or data[at] == _RETURN or data[at] == _TAB or data[at] == 0:
                at += 1
            good = good and data[at] == _NEWLINE
            for index in range(first, used):
                out[index]["stamp"] = stamp
        while data[at] != _NEWLINE:
            at += 1
        if not good:
            if first == len(out):
                return line, first
            out[first]["kind"], out[first]["line"], out[first]["end"] = BAD_LINE, line, at
            used = first + 1
    return at, used


@brief
def date(rows: NDArray[np.void], precision: int, arrived: int, times: NDArray[np.int64], values: Any) -> int:
    """Fill `times` with milliseconds and `values`, and return how many rows are not plain numbers at a possible time.

    `precision` is in nanoseconds, or 0 to tell it from each stamp's size.
    """
    odd, last, time, possible = 0, NO_STAMP, arrived, True
    for index in range(len(rows)):
        row = rows[index]
        stamp = row["stamp"]
        if stamp != last:
            size, last = abs(stamp), stamp
            unit = precision or (10**9 if size < 10**11 else 10**6 if size < 10**14 else 10**3 if size < 10**17 else 1)
            time = stamp // (10**6 // unit) if unit < 10**6 else stamp * (unit // 10**6)
            time = arrived if stamp == NO_STAMP else time
            possible = stamp == NO_STAMP or EARLIEST <= stamp * (unit / 1e6) <= LATEST
        if not possible and row["kind"] != BAD_LINE:
            row["kind"] = BAD_TIME
        times[index], values[index] = time, row["value"]
        odd += row["kind"] != NUMBER
    return odd
