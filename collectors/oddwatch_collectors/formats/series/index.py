"""This module finds a series' number by the hash of its bytes, so that only a new series is parsed in Python."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.formats.scan.kernels import brief_kernel, kernel

UNKNOWN = np.iinfo(np.int32).min
"""This number stands for a hash that is not in the index, and marks an empty slot."""
_INITIAL_SLOTS = 1024


class SeriesIndex:
    """`SeriesIndex` is a hash table from hashes to series' numbers.

    It uses open addressing, and is at most half full.
    """

    def __init__(self) -> None:
        self._keys = np.zeros(_INITIAL_SLOTS, np.int64)
        self._numbers = np.full(_INITIAL_SLOTS, UNKNOWN, np.int32)
        self._by_number = np.zeros(_INITIAL_SLOTS, np.int64)
        """This array holds a key for each series.

        Senders keep their order, so the next key is mostly found here, with no jump in memory.
        """
        self.size = 0

    def find(self, rows: Any, column: str = "key") -> tuple[NDArray[np.int64], int]:
        """Return the number, or UNKNOWN, for each of a scanner's rows, and the least number (at most 0)."""
        found = np.empty(len(rows), np.int64)
        key_word = rows.dtype.fields[column][1] // 8
        least = _find(self._keys, self._numbers, self._by_number, rows.view(np.int64), key_word, found)
        return found, least

    def add(self, found: dict[int, int]) -> None:
        """Add these series' numbers, by their hashes."""
        if found:
            self.add_all(np.fromiter(found, np.int64), np.fromiter(found.values(), np.int32))

    def add_all(self, keys: NDArray[np.int64], numbers: NDArray[np.int32]) -> None:
        """Add the series' numbers under their hashes, and grow the table if necessary."""
        self.size += len(keys)
        if 2 * self.size > len(self._keys):
            used = self._numbers != UNKNOWN
            room = 1 << (2 * self.size).bit_length()
            known = self._keys[used], self._numbers[used]
            self._keys = np.zeros(room, np.int64)
            self._numbers = np.full(room, UNKNOWN, np.int32)
            _add(self._keys, self._numbers, *known)
        _add(self._keys, self._numbers, keys, numbers)
        if (most := int(numbers.max())) >= len(self._by_number):
            self._by_number = np.pad(self._by_number, (0, 2 * most - len(self._by_number)))
        self._by_number[numbers[numbers >= 0]] = keys[numbers >= 0]


@kernel
def _slot(keys: NDArray[np.int64], numbers: NDArray[np.int32], key: int) -> int:
    """Return the slot that holds `key`, or the empty slot where the key belongs."""
    slot = key & (len(keys) - 1)
    while numbers[slot] != UNKNOWN and keys[slot] != key:
        slot = (slot + 1) & (len(keys) - 1)
    return slot


@brief_kernel
def _find(keys: Any, numbers: Any, by_number: Any, words: Any, column: int, found: Any) -> int:
    """Fill `found` with the number for the key in each row of `words`.

    Return the least number, or 0 if that is less.
    """
    least = 0
    number = -1
    width = len(words) // max(len(found), 1)
    for index in range(len(found)):
        key = words[index * width + column]
        number += 1
        if key == 0 or not 0 <= number < len(by_number) or by_number[number] != key:
            number = numbers[_slot(keys, numbers, key)]
        found[index] = number
        least = min(least, number)
    return least


@brief_kernel
def _add(keys: NDArray[np.int64], numbers: NDArray[np.int32], new: NDArray[np.int64], added: NDArray[np.int32]) -> None:
    for index in range(len(new)):
        slot = _slot(keys, numbers, new[index])
        keys[slot] = new[index]
        numbers[slot] = added[index]
