"""Sort rows by time in bounded memory."""

import tempfile
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

_RUN_BYTES = 8 << 20
_INDEX_STRIDE = 256
_READ_AHEAD_BYTES = 8 << 20
_Item = TypeVar("_Item")


class _Run(NamedTuple):
    offset: int
    size: int
    marks: NDArray[np.int64]
    """The time of every 256th row."""


class ExternalSort:
    """Takes structured arrays with a `time` field, and keeps them as sorted runs in a temporary file."""

    def __init__(self, dtype: np.dtype[np.void]) -> None:
        self._dtype = dtype
        self._file = tempfile.SpooledTemporaryFile(max_size=_RUN_BYTES)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._runs: list[_Run] = []
        self._pending: list[NDArray[np.void]] = []
        self.size = 0

    def add(self, rows: NDArray[np.void]) -> None:
        self._pending.append(rows)
        self.size += len(rows)
        if sum(part.nbytes for part in self._pending) >= _RUN_BYTES:
            self._write_run()

    def blocks(self) -> Iterator[NDArray[np.void]]:
        """All rows in time order, equal times in the order added. No time is split between two blocks."""
        self._write_run()
        marks = np.sort(np.concatenate([np.empty(0, np.int64), *(run.marks for run in self._runs)]))
        stride = max(1, _READ_AHEAD_BYTES // self._dtype.itemsize // _INDEX_STRIDE)
        edges = [np.iinfo(np.int64).min, *np.unique(marks[stride::stride]).tolist(), np.iinfo(np.int64).max]
        for start, stop in pairwise(edges):
            block = _by_time([np.empty(0, self._dtype), *(self._read(run, start, stop) for run in self._runs)])
            if len(block):
                yield block

    def _write_run(self) -> None:
        if self._pending:
            rows, self._pending = _by_time(self._pending), []
            self._runs.append(_Run(self._file.seek(0, 2), len(rows), rows["time"][::_INDEX_STRIDE].copy()))
            self._file.write(rows.view(np.uint8).data)

    def _read(self, run: _Run, start: int, stop: int) -> NDArray[np.void]:
        first = max(int(np.searchsorted(run.marks, start)) - 1, 0) * _INDEX_STRIDE
        last = min(int(np.searchsorted(run.marks, stop)) * _INDEX_STRIDE, run.size)
        self._file.seek(run.offset + first * self._dtype.itemsize)
        rows = np.frombuffer(self._file.read((last - first) * self._dtype.itemsize), self._dtype)
        return rows[np.searchsorted(rows["time"], start) : np.searchsorted(rows["time"], stop)]


def ahead(items: Iterator[_Item]) -> Iterator[_Item]:
    """Make the next item on another core while this one is used."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def concatenate(parts: list[NDArray[np.void]]) -> NDArray[np.void]:
    """As plain bytes, which is ten times as fast as NumPy's way with fields."""
    return np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in parts]).view(parts[0].dtype)


def _by_time(parts: list[NDArray[np.void]]) -> NDArray[np.void]:
    filled = [part for part in parts if len(part)]
    rows = filled[0] if len(filled) == 1 else concatenate(parts)
    return rows.take(np.argsort(np.ascontiguousarray(rows["time"]), kind="stable"))
