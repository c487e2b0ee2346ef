"""Which columns of a table hold its time."""

import re
from dataclasses import dataclass

from oddwatch_collectors import column_names
from oddwatch_collectors.files.cells.dates import is_date, is_timestamp
from oddwatch_collectors.files.sheets.base import clean

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_TIMELIKE = re.compile(r"(^|_)(time|times|timestamps?|stamp|epoch|clock|ts)(_|$)|unixtime")


@dataclass(frozen=True, slots=True)
class TimeColumns:
    """One column; a date and a time of day; or a year, a month and so on. With none, the table is a single step."""

    columns: tuple[int, ...] = ()
    calendar: bool = False

    def of(self, row: list[str]) -> str:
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
    """`cells` has each column's first that are not missing."""
    named = (keys.index(name) for name in column_names.TIME if name in keys and cells[keys.index(name)])
    time = chosen if chosen is not None else next(named, None)
    if time is None or (chosen is None and keys[time] in _CALENDAR):
        count = next((n for n, name in enumerate(_CALENDAR) if name not in keys), len(_CALENDAR))
        if count > 1 and all(cell.strip()[:2].isdecimal() for cell in cells[keys.index("month")][:1]):
            return TimeColumns(tuple(map(keys.index, _CALENDAR[:count])), calendar=True)
    if time is None:
        firsts = [(index, clean(own[0])) for index, own in enumerate(cells) if own]
        dated = [index for index, cell in firsts if is_date(cell)]
        counted = [index for index, cell in firsts if is_timestamp(cell) and _TIMELIKE.search(keys[index])]
        # Such as the day that a part was fitted, or the start of a query's range, do not move.
        if (time := max(dated + counted, key=lambda index: len({*cells[index]}) > 1, default=None)) is None:
            return TimeColumns()
    clocks = [index for index, own in enumerate(cells) if own and re.fullmatch(r"\s*\d\d?:\d\d[^-/]*", own[0])]
    dates = [keys.index(name) for name in ("date", "day") if name in keys]
    dates += [index for index, own in enumerate(cells) if own and is_date(own[0]) and ":" not in own[0]]
    short = keys[time] == "time" and "date" in keys and all(re.fullmatch(r"\s*\d{1,6}", cell) for cell in cells[time])
    if dates and (time in clocks or short):
        return TimeColumns((dates[0], time))
    return TimeColumns((time, clocks[0]) if time in dates and clocks and ":" not in cells[time][0] else (time,))
