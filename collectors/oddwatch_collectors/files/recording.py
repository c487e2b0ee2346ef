"""One or more files of a fleet's readings, cut into steps."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.batch import READING, Batch, Names, Readings
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.spool import Spool
from oddwatch_collectors.files.table import TableReader
from oddwatch_collectors.files.typed import open_sheet
from oddwatch_collectors.rules import Refiner, Rules
from oddwatch_collectors.times import format_time

_STRAY_STEPS = 100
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
        options = options or FileOptions()
        self._spool = Spool(READING)
        self._warn = warn
        self.labels: dict[str, dict[str, str]] = {}
        self.units: dict[str, str] = {}
        self.layouts: list[str] = []
        """How the files were understood, in a phrase for each way."""
        entities, sensors = Names(), Names()
        for path in paths:
            before = self._spool.size
            for batch in TableReader(open_sheet(path, options.encoding, warn), options).batches():
                self._spool.add(batch.renumbered(entities, sensors))
                self.labels |= batch.labels
                self.units |= batch.units
                progress(self._spool.size)
            if self._spool.size == before:
                raise InputError(f"{path}: no row has both a readable time and a name")
        self.entities, self._sensors = list(entities), list(sensors)
        self._refiner = Refiner(rules or Rules())
        self.sensors = list(dict.fromkeys(filter(None, map(self._refiner.new_name, sensors))))
        self._starts, self._strays, self.interval = self._plan(step)
        """`interval` is the usual time between steps, in seconds."""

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

    def _batch(self, readings: Readings) -> Batch:
        return self._refiner.refine(Batch(readings, self.entities, self._sensors, self.labels, self.units))

    def _plan(self, step: float | None) -> tuple[Times, Times, float]:
        """The time at which each step starts, the times to leave out, and the seconds between steps."""
        times, heard, gap = self._survey()
        # Compare with the fullest steps, not with every name in the file, since nodes come and go.
        window = np.bincount(np.unique((times - times[0]) // max(gap, 1), return_inverse=True)[1], heard)
        fleet = min(len(self.entities), float(np.quantile(window, 0.5, weights=window, method="inverted_cdf")))
        shared = heard > fleet / 2
        if 2 * heard[shared].sum() <= heard.sum():
            width = round(1000 * (step or round_interval(gap / 1000)))
            return np.unique(times // width * width), times[:0], width / 1000

        # A timestamp that few share is a step of its own, unless it is a skewed clock's copy of a shared one.
        full = times[shared]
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

    def _survey(self) -> tuple[Times, Times, int]:
        """Each distinct time, how many entities have it, and the median gap between an entity's readings."""
        times, heard, gaps = [], [], [np.empty(0, np.int64)]
        for block in self._spool.blocks():
            distinct, moment = np.unique(block["time"], return_inverse=True)
            series = block["entity"].astype(np.int64) * len(self._sensors) + block["sensor"]
            pairs = np.unique(block["entity"].astype(np.int64) * len(distinct) + moment)
            times.append(distinct)
            heard.append(np.bincount(pairs % len(distinct)))
            order = np.argsort(series, kind="stable")
            gap = np.diff(block["time"][order])[np.diff(series[order]) == 0]
            gaps.append(gap[gap > 0][:: 1 + len(gap) // 10_000])
        every = np.concatenate(gaps)
        return np.concatenate(times), np.concatenate(heard), int(np.median(every)) if len(every) else 0


def round_interval(seconds: float) -> float:
    """The round interval that a poller with this jittered median was probably set to."""
    if seconds == 0:
        return 3600.0
    nearest = float(_ROUND_STEPS[np.abs(_ROUND_STEPS - seconds).argmin()])
    return nearest if abs(nearest - seconds) < 0.1 * seconds else seconds
