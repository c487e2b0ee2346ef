"""This module holds the decorators for kernels that allocate nothing, and the kernels that the scanners share.

Those hash bytes, find delimiters and read numbers. Numba's disk cache does not notice a change in a callee's file, so
after a change here, touch the scanners too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.formats.scan.intrinsics import folded_product, lowest_bit, word_at

NUMBER, LONG_NUMBER, OTHER, BAD_LINE = range(4)
"""These are the kinds of a scanned value. A LONG_NUMBER has an exponent or too many digits to convert exactly here."""
NO_STAMP = np.iinfo(np.int64).min
"""This value stands for the timestamp of a line that has none."""
SEED = np.uint64(0xCBF29CE484222325)
"""Every hash starts from this value."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_EACH_BYTE = np.uint64(0x0101010101010101)
_TOPS = np.uint64(0x80) * _EACH_BYTE
_HIGH_HALVES = np.uint64(0xF0) * _EACH_BYTE
_ZEROS = np.uint64(ord("0")) * _EACH_BYTE
_SIXES = np.uint64(6) * _EACH_BYTE
_NEWLINE, _BACKSLASH = map(np.uint8, b"\n\\")
_MINUS, _PLUS, _POINT, _ZERO, _E = b"-+.0e"
_POWERS = 10.0 ** np.arange(23)

Bytes = NDArray[np.uint8]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, *, nogil: bool = True) -> _Function:
    """Compile a function that makes no array.

    In return no references are counted, which would cost more than scanning.
    """
    jit = partial(numba.njit, nogil=nogil, error_model="numpy", no_cfunc_wrapper=True, _nrt=False, forceinline=True)
    try:
        return cast(_Function, jit(cache=True)(function))
    except RuntimeError:  # No cache directory is writable.
        return cast(_Function, jit()(function))


def brief_kernel(function: _Function) -> _Function:
    """Compile a kernel that keeps the GIL, because it ends sooner than the GIL could pass to a busy thread and back."""
    return kernel(function, nogil=False)


@kernel
def mix_word(key: np.uint64, word: np.uint64) -> np.uint64:
    """Return the hash `key`, continued with one word."""
    result: np.uint64 = folded_product(key ^ word, _GOLDEN)
    return result


@kernel
def hash_bytes(data: Bytes, at: int, end: int, key: np.uint64) -> np.uint64:
    """Return the hash `key`, continued with the bytes from `at` to `end` and with their number."""
    size = end - at
    last = np.uint64(0)
    while at + 8 <= end:
        key = mix_word(key, word_at(data, at))
        at += 8
    if at + 8 <= len(data):
        last = word_at(data, at) & ((np.uint64(1) << np.uint64(8 * (end - at))) - np.uint64(1))
    else:
        for place in range(at, end):
            last |= np.uint64(data[place]) << np.uint64(8 * (place - at))
    return mix_word(key + np.uint64(size), last) + np.uint64(size)


@kernel
def _marks(word: np.uint64, byte: np.uint8) -> np.uint64:
    """Return a word whose lowest set bit lies in the first byte of `word` that equals `byte`, or 0 if no byte does."""
    other = word ^ (np.uint64(byte) * _EACH_BYTE)
    return (other - _EACH_BYTE) & ~other & _TOPS


@kernel
def find_stop(data: Bytes, at: int, stop: np.uint8, other_stop: np.uint8) -> int:
    """Return the offset of the next stop that no backslash escapes, or of the line's end.

    `data` must end with a newline.
    """
    while True:
        if at + 8 <= len(data):
            word = word_at(data, at)
            marks = _marks(word, stop) | _marks(word, other_stop) | _marks(word, _NEWLINE) | _marks(word, _BACKSLASH)
            if not marks:
                at += 8
                continue
            at += lowest_bit(marks) >> 3
        if data[at] == stop or data[at] == other_stop or data[at] == _NEWLINE:
            return at
        at += 2 if data[at] == _BACKSLASH and data[at + 1] != _NEWLINE else 1


@kernel
def read_digits(data: Bytes, at: int, number: int) -> tuple[int, int]:
    """Append the digits at `at` to `number`.

    Return the offset after the digits, and the number, or -1 if it overflows.
    """
    while 0 <= number < 10**10 and at + 8 <= len(data):
        word = word_at(data, at)
        if word & _HIGH_HALVES != _ZEROS or (word + _SIXES) & _HIGH_HALVES != _ZEROS:
            break
        # Neighbours are joined into numbers of two digits, then of four, then of eight.
        eight = np.int64(word - _ZEROS)
        eight = (eight * 10 + (eight >> 8)) & 0x00FF00FF00FF00FF
        eight = (eight * 100 + (eight >> 16)) & 0x0000FFFF0000FFFF
        number = number * 10**8 + int((eight * 10_000 + (eight >> 32)) & 0xFFFFFFFF)
        at += 8
    while _ZERO <= data[at] <= _ZERO + 9:
        digit = np.int64(data[at]) - _ZERO
        fits = 0 <= number < 2**63 // 10 or (number == 2**63 // 10 and digit <= 7)
        number = number * 10 + int(digit) if fits else -1
        at += 1
    return at, number


@kernel
def read_decimal(data: Bytes, at: int) -> tuple[int, int, float]:
    """Return the offset after the decimal number at `at`, the number's kind, and its value."""
    sign = -1.0 if data[at] == _MINUS else 1.0
    start = at + (data[at] == _MINUS or data[at] == _PLUS)
    at, mantissa = read_digits(data, start, 0)
    count = at - start
    exponent = 0
    if data[at] == _POINT:
        start = at + 1
        at, mantissa = read_digits(data, start, mantissa)
        count += at - start
        exponent = start - at
    if count and data[at] | 32 == _E:
        start = at + 1 + (data[at + 1] == _MINUS or data[at + 1] == _PLUS)
        at = read_digits(data, start, 0)[0]
        return at, LONG_NUMBER if at > start else BAD_LINE, 0.0
    if not 0 <= mantissa <= 2**53 or exponent < -22:
        return at, LONG_NUMBER, 0.0
    return at, NUMBER if count else BAD_LINE, sign * mantissa / _POWERS[-exponent]
