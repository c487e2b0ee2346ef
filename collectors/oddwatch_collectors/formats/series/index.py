"""Find a series' number by the hash of its bytes, so that only a new series is read in Python."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.formats.scan.kernels import brief, kernel

UNKNOWN = np.iinfo(np.int32).min


class SeriesIndex:
    """A table with open addressing, never more than half full."""

    def __init__(self) -> None:
        self._keys, self._numbers = np.zeros(1024, np.int64), np.full(1024, UNKNOWN, np.int32)
        self._by_number = np.zeros(1024, np.int64)
        """A key of each series. Senders keep their order, so the next is mostly found here, with no jump in memory."""
        self.size = 0

    def find(self, rows: Any, column: str = "key") -> tuple[NDArray[np.int64], int]:
        """The number for each of a scanner's rows, or UNKNOWN, and the least of them."""
        found, words = np.empty(len(rows), np.int64), rows.view(np.int64)
        return found, _find(self._keys, self._numbers, self._by_number, words, rows.dtype.fields[column][1] // 8, found)

    def add(self, found: dict[int, int]) -> None:
        if found:
            self.add_all(np.fromiter(found, np.int64), np.fromiter(found.values(), np.int32))

    def add_all(self, keys: NDArray[np.int64], numbers: NDArray[np.int32]) -> None:
        self.size += len(keys)
        if 2 * self.size > len(self._keys):
            used, room = self._numbers != UNKNOWN, 1 << (2 * self.size).bit_length()
            known = self._keys[used], self._numbers[used]
            self._keys, self._numbers = np.zeros(room, np.int64), np.full(room, UNKNOWN, np.int32)
            _add(self._keys, self._numbers, *known)
        _add(self._keys, self._numbers, keys, numbers)
        if (most := int(numbers.max())) >= len(self._by_number):
            self._by_number = np.pad(self._by_number, (0, 2 * most - len(self._by_number)))
        self._by_number[numbers[numbers >= 0]] = keys[numbers >= 0]


@kernel
def _slot(keys: NDArray[np.int64], numbers: NDArray[np.int32], key: int) -> int:
    slot = key & (len(keys) - 1)
    while numbers[slot] != UNKNOWN and keys[slot] != key:
        slot = (slot + 1) & (len(keys) - 1)
    return slot


@brief
def _find(keys: Any, numbers: Any, by_number: Any, words: Any, column: int, found: Any) -> int:
    least, number, width = 0, -1, len(words) // max(len(found), 1)
    for index in range(len(found)):
        key, number = words[index * width + column], number + 1
        if key == 0 or not 0 <= number < len(by_number) or by_number[number] != key:
            number = numbers[_slot(keys, numbers, key)]
        found[index], least = number, min(least, number)
    return least


@brief
def _add(keys: NDArray[np.int64], numbers: NDArray[np.int32], new: NDArray[np.int64], given: NDArray[np.int32]) -> None:
    for index in range(len(new)):
        slot = _slot(keys, numbers, new[index])
        keys[slot], numbers[slot] = new[index], given[index]
