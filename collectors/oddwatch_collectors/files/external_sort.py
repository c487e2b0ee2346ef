"""This module sorts rows by time through a temporary file, so that a recording of any length fits in bounded memory."""

import tempfile
import weakref
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_RUN_BYTES = 8 << 20
_INDEX_STRIDE_ROWS = 256
_READ_AHEAD_BYTES = 8 << 20


class _SortedRun(NamedTuple):
    """A `_SortedRun` is `size` rows in time order, which start `offset` bytes into the temporary file."""

    offset: int
    size: int
    index_times: NDArray[np.int64]
    """This holds the time of every `_INDEX_STRIDE_ROWS`th row, by which a range of times is found."""


class ExternalSort:
    """`ExternalSort` accepts structured arrays with a `time` field, and gives their rows back in time order.

    The rows are kept as sorted runs in a temporary file, which `close` deletes. `size` counts the rows.
    """

    def __init__(self, dtype: np.dtype[np.void]) -> None:
        self._dtype = dtype
        self._file = tempfile.SpooledTemporaryFile(max_size=_RUN_BYTES)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._runs: list[_SortedRun] = []
        self._pending: list[NDArray[np.void]] = []
        self.size = 0

    def add(self, rows: NDArray[np.void]) -> None:
        self._pending.append(rows)
        self.size += len(rows)
        if sum(part.nbytes for part in self._pending) >= _RUN_BYTES:
            self._write_run()

    def blocks(self) -> Iterator[NDArray[np.void]]:
        """Yield all rows in time order, with equal times in the order added. No time is split between two blocks."""
        self._write_run()
        index_times = np.sort(np.concatenate([np.empty(0, np.int64), *(run.index_times for run in self._runs)]))
        stride = max(1, _READ_AHEAD_BYTES // self._dtype.itemsize // _INDEX_STRIDE_ROWS)
        edges = [np.iinfo(np.int64).min, *np.unique(index_times[stride::stride]).tolist(), np.iinfo(np.int64).max]
        for start, stop in pairwise(edges):
            block = _sorted_by_time([np.empty(0, self._dtype), *(self._read(run, start, stop) for run in self._runs)])
            if len(block):
                yield block

    def _write_run(self) -> None:
        if self._pending:
            rows = _sorted_by_time(self._pending)
            self._pending = []
            self._runs.append(_SortedRun(self._file.seek(0, 2), len(rows), rows["time"][::_INDEX_STRIDE_ROWS].copy()))
            self._file.write(rows.view(np.uint8).data)

    def _read(self, run: _SortedRun, start: int, stop: int) -> NDArray[np.void]:
        """Return the rows of one run whose times are from `start` up to, but not including, `stop`."""
        first = max(int(np.searchsorted(run.index_times, start)) - 1, 0) * _INDEX_STRIDE_ROWS
        last = min(int(np.searchsorted(run.index_times, stop)) * _INDEX_STRIDE_ROWS, run.size)
        self._file.seek(run.offset + first * self._dtype.itemsize)
        rows = np.frombuffer(self._file.read((last - first) * self._dtype.itemsize), self._dtype)
        return rows[np.searchsorted(rows["time"], start) : np.searchsorted(rows["time"], stop)]


def concatenate(parts: list[NDArray[np.void]]) -> NDArray[np.void]:
    """Join structured arrays of one dtype as plain bytes, which is ten times as fast as `np.concatenate` on fields."""
    return np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in parts]).view(parts[0].dtype)


def _sorted_by_time(parts: list[NDArray[np.void]]) -> NDArray[np.void]:
    filled = [part for part in parts if len(part)]
    rows = filled[0] if len(filled) == 1 else concatenate(parts)
    return rows.take(np.argsort(np.ascontiguousarray(rows["time"]), kind="stable"))
