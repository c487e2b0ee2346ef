"""The hour that happens twice when the clocks go back, told apart by the order of a file's rows."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from oddwatch_collectors.files.cells.dates import RepeatedHourError

_NEAR = 3 * 3_600_000


@dataclass
class _Hour:
    error: RepeatedHourError
    before: int | None
    """The time of the row that came before its first."""
    last: dict[Hashable, int] = field(default_factory=dict)
    turned: set[Hashable] = field(default_factory=set)
    row: Hashable = None
    changes: int = 0


class RepeatedHours:
    """A series is in the second pass once its time has stood still or gone back. The newest rows may come first."""

    def __init__(self) -> None:
        self._hours: list[_Hour] = []

    def place(self, error: RepeatedHourError, series: Hashable, before: int | None) -> int:
        """`before` is the time of the last row outside the hour. Raises the error if the rows are in no order."""
        near = (hour for hour in self._hours if abs(hour.error.first - error.first) < _NEAR)
        if (hour := next(near, None)) is None:
            self._hours.append(hour := _Hour(error, before))
        backwards = hour.before is not None and hour.before > hour.error.first
        time = -error.first if backwards else error.first
        if series in hour.last and time <= hour.last[series]:
            if series in hour.turned:
                raise error
            hour.turned.add(series)
        hour.last[series] = time
        hour.changes, hour.row = hour.changes + (series != hour.row), series
        # Where series take turns, one that missed the first pass is in the second with the rest.
        second = series in hour.turned or (2 * len(hour.turned) > len(hour.last) and hour.changes > len(hour.last))
        return error.second if second != backwards else error.first

    def check(self) -> None:
        """A file that starts within the hour and never turns could be of either pass."""
        for hour in self._hours:
            if not hour.turned and hour.before is None:
                raise hour.error
