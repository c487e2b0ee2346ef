"""One or more files of a fleet's readings, cut into steps."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.batch import READING, Batch, Names, Readings
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.discover import find_tables, open_sheet
from oddwatch_collectors.files.external_sort import ExternalSort
from oddwatch_collectors.files.layout.file_names import name_sources, qualified
from oddwatch_collectors.files.layout.reader import TableReader
from oddwatch_collectors.files.layout.reshape import plain
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.sheets.base import SheetView
from oddwatch_collectors.relabel import Relabeler, Rules
from oddwatch_collectors.times import format_time, now_ms

_STRAY_STEPS = 100
_MANY_REPEATS = 0.1
_YEAR = 365 * 86_400_000
_ROUND_STEPS = np.array([0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, *(60 * np.array([1, 2, 5, 10, 15, 30, 60]))])

Times = NDArray[np.int64]


class Recording:
    """Reads its files whole when made, so that any error comes before any result.

    Where most entities share their timestamps, each shared timestamp is a step. Otherwise steps are
    windows of `step` seconds, by default the usual time between one entity's readings.
    """

    def __init__(
        self,
        paths: Iterable[Path],
        options: FileOptions | None = None,
        *,
        step: float | None = None,
        rules: Rules | None = None,
        warn: Callable[[str], None] = lambda _: None,
        progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        options, self._progress, self._warn = options or FileOptions(), progress, warn
        sheets = [plain(open_sheet(path, options.encoding, warn)) for path in find_tables(paths, options, warn)]
        readers = [TableReader(sheet, options, alone=len(sheets) == 1) for sheet in sheets]
        spans = self._read(readers, {})
        if sources := name_sources(readers, spans):
            self._spool.close()
            self._read(readers, sources)
        self.layouts = list(dict.fromkeys(_describe(reader, reader in sources) for reader in readers))
        """How the files were understood, in a phrase for each way."""
        self.period = min(first for first, _ in spans), max(last for _, last in spans)
        self._refiner = Relabeler(rules or Rules())
        self.sensors = list(dict.fromkeys(filter(None, map(self._refiner.new_name, self._sensors))))
        self._starts, self._strays, self.interval = self._plan(step, readers)
        """`interval` is the usual time between steps, in seconds."""
        if all(reader.dated for reader in readers) and (doubt := _implausible(*self.period, self.interval)):
            warn(doubt)

    def __len__(self) -> int:
        return len(self._starts)

    def close(self) -> None:
        self._spool.close()

    def steps(self) -> Iterator[Batch]:
        held = np.empty(0, READING)
        for block in self._spool.blocks():
            block = np.concatenate((held, block[~np.isin(block["time"], self._strays)]))
            cuts = np.unique(np.searchsorted(block["time"], self._starts))
            *whole, held = np.split(block, cuts[(cuts > 0) & (cuts < len(block))])
            yield from filter(len, map(self._batch, whole))
        yield from filter(len, [self._batch(held)])

    def _read(self, readers: list[TableReader], sources: dict[TableReader, str]) -> list[tuple[int, int]]:
        """Returns each table's first and last time. Those in `sources` are told apart by the names given there."""
        self._spool = ExternalSort(READING)
        self.labels: dict[str, dict[str, str]] = {}
        self.units: dict[str, str] = {}
        entities, sensors, spans = Names(), Names(), []
        for reader in readers:
            times: list[int] = []
            for batch in reader.batches():
                batch = qualified(batch, reader, sources[reader]) if reader in sources else batch
                self._spool.add(batch.renumbered(entities, sensors))
                self.labels |= batch.labels
                self.units |= batch.units
                times += [int(edge(batch.readings["time"])) for edge in (np.min, np.max) if len(batch)]
                self._progress(self._spool.size)
            if not times:
                raise InputError(f"{reader.sheet.path}: no row has both a readable time and a name")
            spans.append((min(times), max(times)))
        self.entities, self._sensors = list(entities), list(sensors)
        return spans

    def _batch(self, readings: Readings) -> Batch:
        return self._refiner.refine(Batch(readings, self.entities, self._sensors, self.labels, self.units))

    def _plan(self, step: float | None, readers: list[TableReader]) -> tuple[Times, Times, float]:
        """The time at which each step starts, the times to leave out, and the seconds between steps."""
        times, heard, sizes, series, gap, conflicts = self._survey()
        if conflicts > _MANY_REPEATS * self._spool.size:
            raise _repeats(conflicts, self._spool.size, readers)
        # Compare with the fullest steps, not with every name in the file, since nodes come and go.
        window = np.bincount(np.unique((times - times[0]) // max(gap, 1), return_inverse=True)[1], heard)
        fleet = min(len(self.entities), float(np.quantile(window, 0.5, weights=window, method="inverted_cdf")))
        shared = heard > fleet / 2
        if 2 * heard[shared].sum() <= heard.sum():
            width = round(1000 * (step or round_interval(gap / 1000)))
            return np.unique(times // width * width), times[:0], width / 1000

        # A timestamp that few share is a step of its own, unless it is a skewed clock's copy of a shared one.
        full = _one_a_poll(times[shared], sizes[shared], series, gap)
        after = np.clip(np.searchsorted(full, times), 0, len(full) - 1)
        before = np.maximum(after - 1, 0)
        nearest = np.where(np.abs(full[after] - times) < np.abs(full[before] - times), full[after], full[before])
        owner = np.where(np.abs(nearest - times) < gap / 2, nearest, times)
        run = np.cumsum(np.diff(times, prepend=times[0]) > _STRAY_STEPS * gap)
        stray = ~np.isin(run, run[shared]) & (heard == 1) & (gap > 0)
        if stray.any():
            self._warn(
                f"left out {stray.sum()} lone rows from {format_time(int(times[stray][0]))} on, "
                "far in time from all others; is one node's clock wrong?"
            )
        first = np.unique(owner[~stray], return_index=True)[1]
        return times[~stray][first], times[stray], gap / 1000 or step or 60.0

    def _survey(self) -> "_Survey":
        times, heard, sizes, gaps = [], [], [], [np.empty(0, np.int64)]
        every_series, conflicts = np.empty(0, np.int64), 0
        for block in self._spool.blocks():
            distinct, moment, size = np.unique(block["time"], return_inverse=True, return_counts=True)
            series = block["entity"].astype(np.int64) * len(self._sensors) + block["sensor"]
            pairs = np.unique(block["entity"].astype(np.int64) * len(distinct) + moment)
            times.append(distinct)
            sizes.append(size)
            heard.append(np.bincount(pairs % len(distinct)))
            order = np.argsort(series, kind="stable")
            series = series[order]
            same, gap = np.diff(series) == 0, np.diff(block["time"][order])
            every_series = np.union1d(every_series, series[np.append(True, ~same)])
            if len(twice := np.flatnonzero(same & (gap == 0))):
                with np.errstate(invalid="ignore"):
                    conflicts += int((abs(block["value"][order[twice]] - block["value"][order[twice + 1]]) > 0).sum())
            gap = gap[same & (gap > 0)]
            gaps.append(gap[:: 1 + len(gap) // 10_000].copy())
        every = np.concatenate(gaps)
        usual = int(np.median(every)) if len(every) else 0
        return _Survey(
            np.concatenate(times), np.concatenate(heard), np.concatenate(sizes), len(every_series), usual, conflicts
        )


class _Survey(NamedTuple):
    times: Times
    heard: Times
    """How many entities have each time. `sizes` has its readings."""
    sizes: Times
    series: int
    gap: int
    """The median time between two readings of a series."""
    conflicts: int


def _one_a_poll(times: Times, sizes: Times, series: int, gap: int) -> Times:
    """Sensors that are read one after another are one step, though every node has the same stamps for them."""
    kept, start, size = np.ones(len(times), bool), 0, 0
    for index in (np.flatnonzero(np.diff(times) < gap / 2) + 1).tolist():
        if kept[index - 1]:
            start, size = index - 1, sizes[index - 1]
        size += sizes[index]
        kept[index] = size > series or times[index] - times[start] >= gap / 2
    return times[kept]


def _describe(reader: TableReader, by_name: bool) -> str:
    ways = reader.sheet.ways() if isinstance(reader.sheet, SheetView) else []
    return "; ".join([*ways, reader.layout.how, *["the files are told apart by their names"] * by_name])


def _repeats(conflicts: int, size: int, readers: list[TableReader]) -> InputError:
    said = f"{conflicts / size:.0%} of the readings repeat a node, sensor and time with another value"
    for reader in readers:
        if names := reader.differences():
            return InputError(
                f"{reader.sheet.path}: {said}. The rows differ in {quote(', '.join(names[:8]), 300)}; if one of those "
                "names the node, give --entity-column, and if the times have lost their seconds, export them again"
            )
    return InputError(f"{said}, in different files; score them apart, or add a column that names the node or the part")


def _implausible(first: int, last: int, interval: float) -> str | None:
    span = f"the times run from {format_time(first)} to {format_time(last)}"
    if 0 <= first < _YEAR and interval < 86_400:
        return f"{span}: they count from zero, and are taken as seconds"
    if first < -70 * _YEAR or last > now_ms() + _YEAR or (first < 20 * _YEAR and interval < 3600):
        return f"{span}, which is not plausible; --time-column names another column"
    return None


def round_interval(seconds: float) -> float:
    """The round interval that a poller with this jittered median was probably set to."""
    if seconds == 0:
        return 3600.0
    nearest = float(_ROUND_STEPS[np.abs(_ROUND_STEPS - seconds).argmin()])
    return nearest if abs(nearest - seconds) < 0.1 * seconds else seconds
