"""This module scans Influx line protocol with Numba into a row for each field, for `InfluxDecoder`."""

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
    brief_kernel,
    find_stop,
    hash_bytes,
    kernel,
    read_decimal,
    read_digits,
)
from oddwatch_collectors.times import EARLIEST, LATEST

FIELD = np.dtype(
    [
        ("key", np.int64),  # The key is a hash of the measurement, the tags and the field's name.
        ("stamp", np.int64),
        ("value", np.float64),
        ("kind", np.int64),
        ("line", np.int64),  # This field and the following ones are offsets into the data.
        ("series_end", np.int64),
        ("name", np.int64),
        ("name_end", np.int64),
        ("end", np.int64),
    ]
)

BAD_TIME = BAD_LINE + 1
"""A row of this kind has a timestamp that is out of range."""

_NEWLINE, _RETURN, _SPACE, _TAB, _COMMA, _EQUALS, _QUOTE, _HASH = map(np.uint8, b'\n\r \t,="#')
_MINUS, _PLUS, _I, _U, _T, _F = b"-+iutf"


@kernel
def _read_value(data: Bytes, at: int) -> tuple[int, int, float]:
    """Return the offset after a field's value, the value's kind, and its number. A string or a boolean is OTHER."""
    if data[at] == _QUOTE:
        at = find_stop(data, at + 1, _QUOTE, _QUOTE)
        return (at + 1, OTHER, 0.0) if data[at] == _QUOTE else (at, BAD_LINE, 0.0)
    # Setting bit 32 turns a letter into lower case. A boolean is recognised by its first letter and its length.
    if data[at] | 32 == _T or data[at] | 32 == _F:
        start = at
        while 97 <= data[at] | 32 <= 122:
            at += 1
        word_length = 5 if data[start] | 32 == _F else 4
        return at, OTHER if at - start == 1 or at - start == word_length else BAD_LINE, 0.0
    start = at + (data[at] == _MINUS or data[at] == _PLUS)
    end, whole = read_digits(data, start, 0)
    typed = data[end] == _I or data[end] == _U
    if end > start and (typed or data[end] <= _COMMA):
        sign = -1.0 if data[at] == _MINUS else 1.0
        return end + typed, NUMBER if whole >= 0 else LONG_NUMBER, sign * whole
    return read_decimal(data, at)


@kernel
def scan(data: Bytes, at: int, out: NDArray[np.void]) -> tuple[int, int]:
    """Fill `out` with the fields of whole lines. Return the offset at which to go on, and the number of rows filled.

    A bad line takes one row, of the kind BAD_LINE. `data` must end with a newline.
    """
    used = 0
    while at < len(data):
        if data[at] <= _SPACE:
            at += 1
            continue
        line = at
        first = used
        good = comment = data[at] == _HASH
        if not comment:
            series_end = at = find_stop(data, at, _SPACE, _SPACE)
            series = hash_bytes(data, line, at, SEED)
            good = data[at] == _SPACE
            while data[at] == _SPACE:
                at += 1
            while good:
                if used == len(out):
                    if first:
                        return line, first
                    good = False
                    break
                row = out[used]
                row["line"] = line
                row["series_end"] = series_end
                row["name"] = at
                at = find_stop(data, at, _EQUALS, _SPACE)
                good = data[at] == _EQUALS and at > row["name"]
                if good:
                    row["key"] = np.int64(hash_bytes(data, row["name"], at, series))
                    row["name_end"] = at
                    at, row["kind"], row["value"] = _read_value(data, at + 1)
                    row["end"], good = at, row["kind"] != BAD_LINE
                    used += 1
                if not good or data[at] != _COMMA:
                    break
                at += 1
            stamp = NO_STAMP
            end = at
            while data[at] == _SPACE:
                at += 1
            if good and at > end and data[at] > _SPACE:
                start = at + (data[at] == _MINUS)
                negative = start > at
                at, stamp = read_digits(data, start, 0)
                good = at > start and stamp >= 0
                stamp = -stamp if negative else stamp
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
            out[first]["kind"] = BAD_LINE
            out[first]["line"] = line
            out[first]["end"] = at
            used = first + 1
    return at, used


@kernel
def _unit_ns(size: int) -> int:
    """Return the unit of a timestamp of this size, in nanoseconds. The bounds are those of `times.from_epoch`."""
    if size < 10**11:
        return 10**9
    if size < 10**14:
        return 10**6
    return 10**3 if size < 10**17 else 1


@brief_kernel
def fill_columns(rows: NDArray[np.void], precision_ns: int, arrived: int, times: NDArray[np.int64], values: Any) -> int:
    """Fill `times` with milliseconds and `values`, and return how many rows are not plain numbers at a possible time.

    `precision_ns` is the unit of the timestamps, or 0 to infer the unit from each timestamp's size.
    """
    irregular = 0
    last = NO_STAMP
    time = arrived
    possible = True
    for index in range(len(rows)):
        row = rows[index]
        stamp = row["stamp"]
        if stamp != last:
            size = abs(stamp)
            last = stamp
            unit = precision_ns or _unit_ns(size)
            time = stamp // (10**6 // unit) if unit < 10**6 else stamp * (unit // 10**6)
            time = arrived if stamp == NO_STAMP else time
            possible = stamp == NO_STAMP or EARLIEST <= stamp * (unit / 1e6) <= LATEST
        if not possible and row["kind"] != BAD_LINE:
            row["kind"] = BAD_TIME
        times[index] = time
        values[index] = row["value"]
        irregular += row["kind"] != NUMBER
    return irregular
