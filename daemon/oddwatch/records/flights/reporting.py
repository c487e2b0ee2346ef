"""`AirportReporting` learns how a feed reports each airport, which decides what its silence about a flight means.

A feed either sends an airport's changes, or its whole board from time to time. With changes, a flight of which nothing
has been said is still waiting, up to the time that the feed takes to report a departure. With boards, a flight is known
only as it was last listed. An airport is taken to get boards until its reports have shown otherwise.

A *report* is all the news of one airport within five minutes, or within longer if a board takes longer to read. It is
one of changes if it lists no open flight, or if it brings news of open flights that the report before it passed over. A
board does neither: it lists the coming flights, and a flight that has dropped off it does not come back. Times are in
milliseconds since the epoch.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch.model.stored import stored
from oddwatch_collectors.records.batch import Rows
from oddwatch_collectors.times import HOUR_MS, MINUTE_MS
from oddwatch_scoring.arrays import Ints, Mask, kernel

NEVER = -(2**62)
"""This time stands for something that has not happened."""

NEWS = np.dtype(
    [
        ("origin", "i4"),
        ("is_open", "?"),  # The update lists the flight as scheduled.
        ("changed", "?"),
        ("time", "i8"),  # The update came at this time on the feed's clock.
        ("seen", "i8"),
        ("open_since", "i8"),  # The flight's previous update was seen at this time, if it left the flight open.
        ("left", "i8"),  # The flight left at this time, if this is the first update to say so.
    ]
)
"""A row describes an update that is later than all that the board had of its flight."""
_REPORT = np.dtype(
    [
        ("time", "i8"),
        ("seen", "i8"),  # The report's first update was seen at this time.
        ("lag", "i8"),  # Its departures waited at most this long to be reported. The lag is negative if it has none.
        ("updates", "i4"),
        ("open", "i4"),  # So many of the updates list an open flight.
        ("follow_ups", "i4"),  # So many are of a flight that was open before.
        ("passed_over", "i4"),  # So many of those change a flight that the report before did not mention.
    ]
)
_AIRPORT = np.dtype(
    [
        ("slot", "i8"),  # The airport's latest report is at this place among its kept reports.
        ("heard", "i8"),  # The last update came at this time.
        ("seen_before", "i8"),  # The report before the latest was seen from this time on.
        ("departures", "i8"),  # The latest report with a departure began at this time.
        ("departures_before", "i8"),  # The report with a departure before that one began at this time.
        ("listed", "i8"),  # The latest report that is large enough for a board was seen from this time on.
        ("silent_from", "i8"),  # The airport's last long silence lay between these two times.
        ("silent_until", "i8"),
        ("after_silence", "i8"),  # So many updates have come since.
    ]
)

# These values are judgements. Stricter ones find a ground stop only by what a feed lists, and laxer ones take more
# boards for changes, whose unreported flights then count as overdue.
_REPORT_MS, _MAX_REPORT_MS = 5 * MINUTE_MS, HOUR_MS
_KEPT_REPORTS = 8
_REMEMBERED_MS = 30 * HOUR_MS
"""An airport is judged by its last reports with a departure, of those that are no older than this."""
_PASSED_OVER_FRACTION = 0.25
"""A report is one of changes if this fraction of its follow-ups was passed over. A board may miss a row by chance."""
_MIN_SLOW_REPORTS = 3
_PROMPT_MS = 15 * MINUTE_MS
"""One report of changes is proof enough if its departures are this fresh, and otherwise `_MIN_SLOW_REPORTS` are."""
_MIN_BOARD_FLIGHTS = 3
LONG_SILENCE_MS = 2 * HOUR_MS
"""After a silence of this length, a report may tell of a disruption that is already over."""


@kernel
def _continues(report: Any, seen_before: int, update: Any) -> bool:
    """Return whether an update belongs to its airport's latest report, given when the report before that was seen.

    A board may be read page by page, and its later pages would seem to bring what the first passed over. So a report
    may last for half the time since the one before it, until it mentions an open flight for the second time.
    """
    age: int = abs(update["time"] - report["time"])
    is_repeat = update["open_since"] >= report["seen"]
    return age < _REPORT_MS or (not is_repeat and age < min((report["seen"] - seen_before) // 2, _MAX_REPORT_MS))


@kernel
def _note(airports: Rows, reports: Rows, news: Rows) -> None:
    """Add each piece of news to its airport's latest report, or begin a new report with it."""
    for index in range(len(news)):
        update = news[index]
        airport, time = airports[update["origin"]], update["time"]
        report = reports[update["origin"], airport["slot"]]
        if report["updates"] == 0 or not _continues(report, airport["seen_before"], update):
            airport["seen_before"] = report["seen"]
            if report["lag"] >= 0:
                airport["slot"] = (airport["slot"] + 1) % _KEPT_REPORTS
                report = reports[update["origin"], airport["slot"]]
            report["time"], report["seen"], report["lag"] = time, update["seen"], -1
            report["updates"] = report["open"] = report["follow_ups"] = report["passed_over"] = 0
        if airport["heard"] > NEVER and time - airport["heard"] >= LONG_SILENCE_MS:
            airport["silent_from"], airport["silent_until"], airport["after_silence"] = airport["heard"], time, 0
        airport["heard"] = time
        airport["after_silence"] += 1
        report["updates"] += 1
        report["open"] += update["is_open"]
        if report["updates"] == _MIN_BOARD_FLIGHTS:
            airport["listed"] = report["seen"]
        if update["open_since"] > NEVER:
            report["follow_ups"] += 1
            report["passed_over"] += update["changed"] and update["open_since"] < airport["seen_before"]
        if update["left"] > NEVER:
            if report["lag"] < 0:
                airport["departures_before"], airport["departures"] = airport["departures"], report["time"]
            # A straggler that earlier reports of departures left out says nothing of how often such reports come.
            report["lag"] = max(report["lag"], time - max(update["left"], airport["departures_before"]), 0)


@kernel
def _lag(reports: Rows, now: int) -> int:
    """Return how long an airport's departures take to be reported as changes, or -1 if the airport gets boards.

    The lag is the second longest of the reports of changes, since the longest may have followed an outage.
    """
    total = changes = longest = second = 0
    for index in range(len(reports)):
        report = reports[index]
        if report["lag"] >= 0 and _REPORT_MS <= now - report["time"] <= _REMEMBERED_MS:
            total += 1
            if report["open"] == 0 or report["passed_over"] >= max(_PASSED_OVER_FRACTION * report["follow_ups"], 1):
                changes += 1
                longest, second = max(longest, report["lag"]), max(second, min(longest, report["lag"]))
    if changes == 0 or 2 * changes < total:
        return -1
    if changes >= _MIN_SLOW_REPORTS:
        return second
    return longest if longest <= _PROMPT_MS else -1


@kernel
def _watermarks(airports: Rows, reports: Rows, now: int) -> Ints:
    watermarks = np.full(len(airports), NEVER)
    for code in range(len(airports)):
        lag, last_report = _lag(reports[code], now), airports[code]["departures"]
        if lag >= 0:
            watermarks[code] = max(now - lag, last_report)
    return watermarks


@kernel
def _catching_up(airports: Rows, reports: Rows, now: int, min_updates: int) -> Mask:
    found = np.zeros(len(airports), np.bool_)
    for code in range(len(airports)):
        if (
            0 <= now - airports[code]["silent_until"] < LONG_SILENCE_MS
            and airports[code]["after_silence"] >= min_updates
        ):
            found[code] = not 0 <= _lag(reports[code], now) < LONG_SILENCE_MS // 2
    return found


@stored("airport_reporting", "airports reports")
class AirportReporting:
    """`AirportReporting` has a row for each of the board's codes for origins."""

    def __init__(self) -> None:
        self.airports: Rows = _blank(_AIRPORT, 0)
        self.reports: Rows = _blank(_REPORT, 0, _KEPT_REPORTS)
        """Each airport has a ring of its latest report, and of its last reports with a departure."""

    def make_room(self, count: int) -> None:
        """Make sure that there is a row for each of the first `count` codes."""
        if (new := count - len(self.airports)) > 0:
            self.airports = np.concatenate((self.airports, _blank(_AIRPORT, new)))
            self.reports = np.concatenate((self.reports, _blank(_REPORT, new, _KEPT_REPORTS)))

    def keep(self, which: Mask) -> None:
        """Keep only the rows of these codes, as the board does when it numbers its origins afresh."""
        self.airports, self.reports = self.airports[which], self.reports[which]

    def note(self, news: Rows) -> None:
        """Learn from rows of `NEWS`, which are in the order in which they came."""
        _note(self.airports, self.reports, news)

    def watermarks(self, now: int) -> Ints:
        """Return the time up to which each airport's departures have been reported, or `NEVER` if it gets boards."""
        return _watermarks(self.airports, self.reports, now)

    def slower_than(self, gap: int, now: int) -> Mask:
        """Return which airports get boards, and went unheard for over `gap` until now or until their last board."""
        heard, until = self.airports["heard"], self.airports["silent_until"]
        last_report = self.reports["time"][np.arange(len(heard)), self.airports["slot"]]
        before_last = np.where(last_report == until, until - self.airports["silent_from"], 0)
        slower: Mask = (self.watermarks(now) == NEVER) & (heard > NEVER) & (np.maximum(now - heard, before_last) > gap)
        return slower

    def catching_up(self, now: int, min_updates: int) -> Mask:
        """Return which airports have lately had this many updates after a long silence, in which nothing was known.

        An airport that gets its changes promptly is never among them, since its silence was news too.
        """
        return _catching_up(self.airports, self.reports, now, min_updates)


def _blank(dtype: np.dtype[Any], *shape: int) -> NDArray[Any]:
    """Return rows in which every time and lag is `NEVER`, and every count is 0."""
    rows = np.zeros(shape, dtype)
    for name in dtype.names or ():
        if dtype[name] == np.int64 and name not in ("slot", "after_silence"):
            rows[name] = NEVER
    return rows
