"""This module uses the order of a file's rows to place local times in the hour that repeats when the clocks go back."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from oddwatch_collectors.files.cells.dates import RepeatedHourError
from oddwatch_collectors.times import HOUR_MS

_SAME_CHANGE_MS = 3 * HOUR_MS
"""Ambiguous times this close together belong to one change of the clocks, which repeats two hours at most."""


@dataclass
class _RepeatedHour:
    """A `_RepeatedHour` tracks how far each series has come through one repeated hour."""

    error: RepeatedHourError
    time_before: int | None
    """This is the time of the row that came before the hour's first row."""
    last_times: dict[Hashable, int] = field(default_factory=dict)
    in_second_pass: set[Hashable] = field(default_factory=set)
    last_series: Hashable = None
    series_changes: int = 0


class RepeatedHours:
    """`RepeatedHours` decides, row by row, whether an ambiguous time is in the first or second pass of its hour.

    A series is in the second pass once its time has repeated or gone back. The file may have its newest rows first.
    """

    def __init__(self) -> None:
        self._hours: list[_RepeatedHour] = []

    def resolve(self, error: RepeatedHourError, series: Hashable, time_before: int | None) -> int:
        """Return which of the error's two times a row has, or raise the error if the rows are in no order.

        `time_before` is the time of the last row outside the hour. Times are in milliseconds since the epoch.
        """
        hour = next((hour for hour in self._hours if abs(hour.error.first - error.first) < _SAME_CHANGE_MS), None)
        if hour is None:
            hour = _RepeatedHour(error, time_before)
            self._hours.append(hour)
        backwards = hour.time_before is not None and hour.time_before > hour.error.first
        time = -error.first if backwards else error.first
        if series in hour.last_times and time <= hour.last_times[series]:
            if series in hour.in_second_pass:
                raise error
            hour.in_second_pass.add(series)
        hour.last_times[series] = time
        if series != hour.last_series:
            hour.series_changes += 1
        hour.last_series = series
        # Where series are interleaved, a series that missed the first pass is in the second with the majority.
        interleaved = hour.series_changes > len(hour.last_times)
        most_in_second_pass = 2 * len(hour.in_second_pass) > len(hour.last_times)
        second = series in hour.in_second_pass or (interleaved and most_in_second_pass)
        return error.second if second != backwards else error.first

    def check(self) -> None:
        """Raise `RepeatedHourError` if the file starts in a repeated hour and shows one pass, which could be either."""
        for hour in self._hours:
            if not hour.in_second_pass and hour.time_before is None:
                raise hour.error
