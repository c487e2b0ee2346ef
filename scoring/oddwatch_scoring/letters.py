"""This module turns the attributes of records into the 64-bit keys that a QCAT counts: by category, bin or range."""

import hashlib
import math
import struct
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_scoring.arrays import Floats, Ints, Mask

Binning = float | Sequence[float] | None
"""A binning is None for a category, a width for bins of floor(value / width), or the ascending edges of ranges."""

Columns = Mapping[str, Any]

_MISSING = -1
_MAX_CACHED = 100_000


class _Keys(dict[Any, int]):
    """`_Keys` caches each category's key. Unlike `hash`, a key is the same in every process.

    A number gets the key that it would have in a numeric column.
    """

    def __missing__(self, value: Any) -> int:
        if isinstance(value, Real | np.bool_):
            if math.isnan(value):
                return _MISSING
            key: int = struct.unpack("<q", struct.pack("<d", float(value) + 0.0))[0]
        elif value is None or str(value) in ("", "<NA>", "NaT"):
            return _MISSING
        else:
            digest = hashlib.blake2b(str(value).encode(errors="replace"), digest_size=8).digest()
            key = int.from_bytes(digest, "little", signed=True)
        if len(self) >= _MAX_CACHED:
            self.clear()
        self[value] = key
        return key


_keys = _Keys()


def check_binning(name: str, binning: Binning) -> None:
    """Raise ValueError, naming the attribute, if its bin width or its edges cannot be used."""
    if isinstance(binning, Sequence):
        if not binning or not all(map(math.isfinite, binning)) or any(a >= b for a, b in pairwise(binning)):
            raise ValueError(f"the edges of {name} must be ascending numbers")
    elif binning is not None and not 0 < binning < math.inf:
        raise ValueError(f"the bin width of {name} must be a positive number, or None for a category")


def column(columns: Columns, name: str) -> NDArray[Any]:
    """Return one attribute of the records as an array, or raise KeyError if they lack it."""
    try:
        values = columns[name]
    except KeyError:
        raise KeyError(f"the records have no attribute {name!r}") from None
    # A list that mixes text and NaN would otherwise become all text.
    return np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)


def numbers(values: NDArray[Any], name: str) -> Floats:
    """Return the values as floats, or raise ValueError, naming the attribute, if they are not numbers."""
    try:
        return values.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is binned, so it must hold numbers") from None


def bins(values: Floats, binning: float | Sequence[float]) -> Floats:
    """Return the number of each value's bin or range. Infinity has a bin of its own."""
    if isinstance(binning, Sequence):
        return np.where(np.isfinite(values), np.searchsorted(binning, values, side="right"), values)
    return np.floor(values / binning)


def category_keys(values: Sequence[Any]) -> Ints:
    """Return the key of each value as a category, or -1 for a missing one."""
    return np.fromiter(map(_keys.__getitem__, values), np.int64, len(values))


def keys(values: NDArray[Any], name: str, binning: Binning) -> tuple[Ints, Mask]:
    """Return each value's key, and whether the value is present. None, NaN and empty text are missing."""
    if binning is None and values.dtype.kind not in "fiub":
        found = category_keys(values.tolist())
        return found, found != _MISSING
    binned = numbers(values, name) if binning is None else bins(numbers(values, name), binning)
    return (binned + 0.0).view(np.int64), ~np.isnan(binned)


def label(value: Any, binning: Binning) -> Any:
    """Return what a value is shown as: a category as itself, and a bin or a range as its (low, high)."""
    if binning is None:
        return value.item() if isinstance(value, np.generic) else value
    number = float(bins(np.array([value], np.float64), binning)[0])
    if math.isinf(number):
        return number, number
    if isinstance(binning, Sequence):
        edges = [-math.inf, *binning, math.inf]
        return edges[int(number)], edges[int(number) + 1]
    return number * binning, (number + 1) * binning
