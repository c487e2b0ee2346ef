"""This module finds the columns of a table that hold its time, and joins their cells into one text to be parsed."""

import re
from dataclasses import dataclass

from oddwatch_collectors import column_names
from oddwatch_collectors.files.cells.dates import is_date, is_timestamp
from oddwatch_collectors.files.cells.whitespace import clean

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_TIMELIKE = re.compile(r"(^|_)(time|times|timestamps?|stamp|epoch|clock|ts)(_|$)|unixtime")


@dataclass(frozen=True, slots=True)
class TimeColumns:
    """`TimeColumns` lists one column; or a date and a time of day; or, if `calendar` is set, a year, a month and so on.

    A table with no time columns is a single step.
    """

    columns: tuple[int, ...] = ()
    calendar: bool = False

    def text(self, row: list[str]) -> str:
        """Return the time of a row as one text, which `DateReader` can parse."""
        if len(self.columns) == 1:
            return row[self.columns[0]]
        cells = [clean(row[column]) for column in self.columns]
        if self.calendar:
            fields = [*(cell.removesuffix(".0") for cell in cells), *("1", "1", "1", "0", "0", "0")[len(cells) :]]
            return "{}-{:0>2}-{:0>2}T{:0>2}:{:0>2}:{:0>2}".format(*fields)
        date, time = cells or ("", "")
        if time.isdecimal():
            time = ":".join(re.findall("..", time.zfill(6)))
        date = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"[ T]00:00(:00)?$", "", date))
        return f"{date} {time}"


def find_time_columns(keys: list[str], cells: list[list[str]], chosen: int | None) -> TimeColumns:
    """Return a table's time columns, going by the headings and then by the cells.

    `keys` has the normalised headings, `cells` has each column's first cells that are not missing, and `chosen` is the
    column that the user named.
    """
    named = (keys.index(name) for name in column_names.TIME if name in keys and cells[keys.index(name)])
    time = chosen if chosen is not None else next(named, None)
    if time is None or (chosen is None and keys[time] in _CALENDAR):
        count = next((n for n, name in enumerate(_CALENDAR) if name not in keys), len(_CALENDAR))
        if count > 1 and all(cell.strip()[:2].isdecimal() for cell in cells[keys.index("month")][:1]):
            return TimeColumns(tuple(map(keys.index, _CALENDAR[:count])), calendar=True)
    if time is None:
        firsts = [(index, clean(column[0])) for index, column in enumerate(cells) if column]
        dated = [index for index, cell in firsts if is_date(cell)]
        counted = [index for index, cell in firsts if is_timestamp(cell) and _TIMELIKE.search(keys[index])]
        # A column that varies is preferred to a fixed date, such as the start of a query's range.
        time = max(dated + counted, key=lambda index: len({*cells[index]}) > 1, default=None)
        if time is None:
            return TimeColumns()
    return _with_other_half(keys, cells, time)


def _with_other_half(keys: list[str], cells: list[list[str]], time: int) -> TimeColumns:
    """Return the time column, paired with another if it holds only dates or only times of day."""
    clocks = [index for index, column in enumerate(cells) if column and re.fullmatch(r"\s*\d\d?:\d\d[^-/]*", column[0])]
    dates = [keys.index(name) for name in ("date", "day") if name in keys]
    dates += [index for index, column in enumerate(cells) if column and is_date(column[0]) and ":" not in column[0]]
    is_hhmmss = (
        keys[time] == "time" and "date" in keys and all(re.fullmatch(r"\s*\d{1,6}", cell) for cell in cells[time])
    )
    if dates and (time in clocks or is_hhmmss):
        return TimeColumns((dates[0], time))
    if time in dates and clocks and ":" not in cells[time][0]:
        return TimeColumns((time, clocks[0]))
    return TimeColumns((time,))
