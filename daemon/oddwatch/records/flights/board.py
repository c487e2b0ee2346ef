"""`Board` is the table of the flights around the present. Each flight has one row, into which its updates are merged.

The update that was seen last stands, in whatever order the updates arrive. Once a flight has left, an update keeps the
values that it leaves out, so `arrived` need not repeat the departure delay. The delay of a scheduled flight is an
estimate, which is shown but neither stored nor alerted on.
"""

from itertools import compress, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch.config.records import RecordStream
from oddwatch.model.stored import stored
from oddwatch.records.flights.reporting import NEVER, NEWS, AirportReporting
from oddwatch.records.identity import number_block
from oddwatch_collectors.batch import Names
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch, Rows
from oddwatch_collectors.records.updates import CANCELLED, DEPARTED, DIVERTED, SCHEDULED
from oddwatch_collectors.times import MINUTE_MS
from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel

FLIGHT = np.dtype(
    [
        ("key", "i8"),
        ("time", "i8"),
        ("seen", "i8"),
        ("ended", "i8"),  # The flight was first seen to be finished at this time.
        ("measure", "f4"),  # This copy of the measure is quicker to scan. It is infinite for a cancelled flight.
        ("period", "i4"),  # This many seconds passed between the flight's last two listings, up to its outcome.
        ("listings", "i1"),  # The flight was sent again this often with nothing new, up to `_POLLED_LISTINGS`.
        ("status", "i1"),
        ("unsaved", "?"),  # The flight's latest change has been neither counted nor dropped.
        ("learned", "?"),  # The flight has been added to the baselines.
        ("dated", "?"),  # The update said when it was seen.
    ]
)
Codes = NDArray[np.int32]
Minutes = NDArray[np.float32]
Columns = tuple[Rows, Floats, Codes]
"""These three arrays hold the state, the numbers and the category codes of the same flights."""

# The limits on listings are judgements. Lower ones forget a waiting flight when a poll or two is lost.
_POLLED_LISTINGS = 2
"""A flight that was sent again this often with nothing new comes from a feed that repeats its board."""
_MISSED_POLLS = 3
_MIN_ABSENCE_MS = 15 * MINUTE_MS
"""A flight has dropped off its board once it is unlisted for this long and, if repeated, `_MISSED_POLLS` periods."""
_ORIGIN, _CARRIER = 0, 2
"""These are the positions of the origin and the carrier among a flight's category codes."""


@kernel
def _slots(index: Codes, flights: Rows, keys: Ints, size: int) -> tuple[Ints, int]:
    """Return the row of each key, from an open-addressed hash index, and the number of rows then in use.

    A new key gets the next free row, or -1 if `flights` is full.
    """
    slots = np.empty(len(keys), np.int64)
    for row in range(len(keys)):
        at = keys[row] & (len(index) - 1)
        while index[at] >= 0 and flights[index[at]]["key"] != keys[row]:
            at = (at + 1) & (len(index) - 1)
        if index[at] < 0 and size < len(flights):
            index[at], flights[size]["key"] = size, keys[row]
            size += 1
        slots[row] = index[at]
    return slots, size


@kernel
def _merge(
    flight: Any, numbers: Floats, codes: Codes, update: Any, incoming: tuple[Floats, Codes], diverted: int
) -> tuple[bool, bool]:
    """Merge one update into a flight's row, and return whether the update is the latest, and whether it changed any.

    Numbers that the later update leaves out are kept only if both updates come from after the departure. So neither an
    estimate nor the numbers of a cancelled flight survive. Names are always kept.
    """
    was, status = flight["status"], update["status"]
    later = update["seen"] > flight["seen"] or (update["seen"] == flight["seen"] and status >= was)
    # An undated update must not bring a departed flight back to its gate, as a request that is sent again would.
    later &= update["dated"] or status > SCHEDULED or was < DEPARTED
    flown = min(was, status) >= DEPARTED
    changed = later and status != was
    for column in range(len(numbers)):
        old, new = numbers[column], incoming[0][column]
        first, second = (new, old) if later else (old, new)
        value = second if flown and (first != first or (column == diverted and second > 0)) else first
        changed |= value != old and (value == value or old == old)
        numbers[column] = value
    for column in range(len(codes)):
        name = incoming[1][column]
        if name != 0 and (later or codes[column] == 0):
            changed |= name != codes[column]
            codes[column] = name
    if later:
        is_repeat = update["seen"] >= flight["seen"] + 1000 and not changed
        if is_repeat:
            flight["listings"] = min(flight["listings"] + 1, _POLLED_LISTINGS)
        if was == SCHEDULED:
            flight["ended"] = update["ended"]
            if is_repeat or status != SCHEDULED:
                flight["period"] = (update["seen"] - flight["seen"]) // 1000
        flight["seen"], flight["status"] = update["seen"], status
    flight["unsaved"] |= changed
    return later, changed


@kernel
def _update(board: Columns, incoming: Columns, slots: Ints, size: int, departed: Mask, roles: Ints) -> tuple[int, Rows]:
    """Apply the updates to their rows. Return when the last of these flights was seen to leave, or 0, and the news."""
    flights, numbers, codes = board
    diverted, measure, failed, delay = roles
    news = np.empty(len(slots), NEWS)
    last_departure = news_count = 0
    for row in range(len(slots)):
        slot = slots[row]
        was, seen_before, later, changed = SCHEDULED, NEVER, True, True
        if slot == size:
            flights[slot] = incoming[0][row]
            # Assigning a whole row would compile Numba's message for unequal shapes, which takes seconds.
            for column in range(numbers.shape[1]):
                numbers[slot, column] = incoming[1][row, column]
            for column in range(codes.shape[1]):
                codes[slot, column] = incoming[2][row, column]
            size += 1
        else:
            was, seen_before = flights[slot]["status"], flights[slot]["seen"]
            later, changed = _merge(
                flights[slot],
                numbers[slot],
                codes[slot],
                incoming[0][row],
                (incoming[1][row], incoming[2][row]),
                diverted,
            )
        flight = flights[slot]
        flight["measure"] = np.inf if numbers[slot, failed] > 0 else numbers[slot, measure]
        if flight["status"] >= DEPARTED:
            departed[0, codes[slot, _ORIGIN]] = departed[1, codes[slot, _CARRIER]] = True
            last_departure = max(last_departure, flight["ended"])
        if later and (changed or flight["seen"] > seen_before):
            item = news[news_count]
            news_count += 1
            item["origin"], item["time"], item["seen"] = codes[slot, _ORIGIN], incoming[0][row]["ended"], flight["seen"]
            item["is_open"], item["changed"] = flight["status"] == SCHEDULED, changed
            item["open_since"], item["left"] = seen_before if was == SCHEDULED else NEVER, NEVER
            if was < DEPARTED <= flight["status"]:
                minutes = numbers[slot, delay]
                item["left"] = flight["time"] + (int(minutes * MINUTE_MS) if np.isfinite(minutes) else 0)
    return last_departure, news[:news_count]


@kernel
def _waits(
    flights: Rows, codes: Codes, departed: Mask, airports: tuple[Ints, Rows], first: int, now: int, unbroken_since: int
) -> Minutes:
    """Return the minutes that `Board.waits` describes, looking only at the rows from `first` on."""
    waits = np.full(len(flights), np.nan, np.float32)
    for row in range(first, len(flights)):
        flight, origin = flights[row], codes[row, _ORIGIN]
        if flight["status"] != SCHEDULED or flight["time"] > now:
            continue
        seen, watermark = flight["seen"], airports[0][origin]
        if watermark == NEVER:
            is_known = airports[1][origin]["listed"] - seen <= _MIN_ABSENCE_MS
        else:
            absence = max(1000 * _MISSED_POLLS * flight["period"], _MIN_ABSENCE_MS)
            is_listed = flight["listings"] < _POLLED_LISTINGS or now - seen <= absence
            is_known = is_listed and max(seen, flight["time"]) >= unbroken_since
        wait = max(seen, watermark) - flight["time"]
        if is_known and wait >= 0 and departed[0, origin] and departed[1, codes[row, _CARRIER]]:
            waits[row] = wait / MINUTE_MS
    return waits


@stored("board", "flights numbers codes names reports=departed last_departure in_order reporting=_reporting")
class Board:
    """`Board` holds the flights in three parallel arrays: `flights`, `numbers` and `codes`.

    The arrays are views of larger buffers, into which they grow. A missing name has the code 0. Times are in
    milliseconds since the epoch.
    """

    def __init__(self, stream: RecordStream) -> None:
        schema = stream.record_schema()
        self._dtype, self._numbers, self._categories = schema.dtype, schema.numbers, schema.categories
        self._roles = self.numbered(["diverted", stream.measure or "delay", stream.failed or "cancelled", "delay"])
        self.flights: Rows = np.empty(0, FLIGHT)
        self.numbers = np.empty((0, len(self._numbers)))
        self.codes = np.empty((0, len(self._categories)), np.int32)
        self.names = {column: Names({"": 0}) for column in self._categories}
        self.departed = np.zeros((2, 1), bool)
        """Row 0 tells, by code, whether an origin has a departed flight on the board. Row 1 does so for carriers."""
        self.last_departure = 0
        """A flight was last seen to leave at this time."""
        self.in_order = np.empty(0, np.int64)
        """These are the times of the first rows, which are sorted, so that a scan can skip old flights."""
        self._reporting = AirportReporting()
        self._index = np.empty(0, np.int32)
        self._codes_of: dict[str, tuple[list[str], Names, Codes]] = {}
        self._buffers = self.flights, self.numbers, self.codes

    def __len__(self) -> int:
        return len(self.flights)

    @property
    def reporting(self) -> AirportReporting:
        """Return what is known of how the feed reports each origin, with a row for each of the board's codes."""
        is_unlearned = len(self._reporting.airports) == 0
        self._reporting.make_room(len(self.names["origin"]))
        if is_unlearned and len(self):
            self._reporting.note(self._past_departures())
        return self._reporting

    def has(self, keys: Ints) -> Mask:
        """Return which of the keys belong to flights on the board."""
        self._make_room(0)
        return _slots(self._index, self.flights, keys, len(self))[0] >= 0

    def numbered(self, names: list[str]) -> Ints:
        """Return the column of `numbers` that holds each named field."""
        return np.fromiter(map(self._numbers.index, names), np.int64)

    def column(self, name: str) -> Codes:
        """Return every flight's code for one category, such as the origin."""
        return self.codes[:, self._categories.index(name)]

    def prepare(self, batch: RecordBatch, keys: Ints, times: Floats) -> Columns:
        """Convert updates to the board's own form, which is valid until the next call of `keep`.

        `times` has the feed's time at each update. An update with no status is that of a finished flight.
        """
        rows, updates = batch.rows, np.zeros(batch.size(), FLIGHT)
        finished = np.where(rows["cancelled"] > 0, CANCELLED, np.where(rows["diverted"] > 0, DIVERTED, DEPARTED))
        updates["status"] = np.where(np.isnan(rows[STATUS]), finished, rows[STATUS])
        updates["key"], updates["time"], updates["unsaved"] = keys, rows["time"], True
        updates["seen"], updates["ended"] = np.fmin(rows[SEEN], times), times
        updates["dated"] = ~np.isnan(rows[SEEN])
        codes = np.column_stack([self._encode(column, batch) for column in self._categories])
        if (lacking := max(len(self.names["origin"]), len(self.names["carrier"])) - self.departed.shape[1]) > 0:
            self.departed = np.pad(self.departed, ((0, 0), (0, lacking)))
        return updates, np.ascontiguousarray(number_block(rows, len(self._numbers))), codes

    def update(self, incoming: Columns) -> None:
        """Merge prepared updates into the board, adding a row for each new flight."""
        size = len(self)
        self._make_room(len(incoming[0]))
        slots, grown = _slots(self._index, self._buffers[0], incoming[0]["key"].copy(), size)
        left, news = _update(self._buffers, incoming, slots, size, self.departed, self._roles)
        self.reporting.note(news)
        self.last_departure = max(self.last_departure, left)
        self._set_size(grown)

    def first_after(self, time: int) -> int:
        """Return a row number such that no earlier row is due after `time`."""
        return int(self.in_order.searchsorted(time, "right"))

    def waits(self, start: int, now: int, unbroken_since: int) -> Minutes:
        """Return the minutes past its time for which each flight is known to have waited, or NaN if that is not known.

        Only the open flights that were due between about `start` and `now` can have a wait. If a flight's airport gets
        boards, it waited until it was last listed, and is unknown once a later board lacks it. If the airport gets
        changes, it waited until the airport's watermark, unless the feed has stalled since the flight was due or last
        updated, or has stopped repeating it. `reporting` tells the two kinds apart.

        A source that never reports departures lists every flight as open. So the board, which covers about 30 hours,
        must have a departure from the flight's airport, and one of its carrier.
        """
        airports = self.reporting.watermarks(now), self.reporting.airports
        return _waits(self.flights, self.codes, self.departed, airports, self.first_after(start), now, unbroken_since)

    def is_polled(self) -> Mask:
        """Return which flights the feed repeats even when nothing has changed."""
        polled: Mask = self.flights["listings"] >= _POLLED_LISTINGS
        return polled

    def batch(self, which: Ints) -> RecordBatch:
        """Return a copy of the given rows as records."""
        rows = np.empty(len(which), self._dtype)
        rows["time"] = self.flights["time"][which]
        number_block(rows, len(self._numbers))[:] = self.numbers.take(which, 0)
        for name, codes in zip(self._categories, self.codes.take(which, 0).T, strict=True):
            rows[name] = codes
        return RecordBatch(rows, {column: list(known) for column, known in self.names.items()})

    def keep(self, which: Ints) -> None:
        """Remove all flights but those in the given rows, sort the rest by time, and drop names that are unused."""
        which, reporting = which[np.argsort(self.flights["time"][which], kind="stable")], self.reporting
        self.flights, self.numbers = self.flights.take(which), self.numbers.take(which, 0)
        by_column = np.ascontiguousarray(self.codes.take(which, 0).T)
        for column, codes in zip(self._categories, by_column, strict=True):
            used = np.zeros(len(known := self.names[column]), bool)
            used[0] = used[codes] = True
            # Renumbering is slow, and a name that has gone may well come back.
            if 2 * used.sum() < len(known):
                codes[:] = (np.cumsum(used) - 1)[codes]
                if column == "origin":
                    reporting.keep(used)
                self.names[column] = Names(zip(compress(known, used.tolist()), count(), strict=False))
        self.codes, self.in_order = np.ascontiguousarray(by_column.T), self.flights["time"].copy()
        left = self.flights["status"] >= DEPARTED
        self.last_departure = int(self.flights["ended"][left].max(initial=0))
        self.departed[:] = False
        self.departed[0, by_column[_ORIGIN][left]] = self.departed[1, by_column[_CARRIER][left]] = True

    def _past_departures(self) -> Rows:
        """Return the departures that were sent as changes, as `NEWS`, for a board that an earlier release stored.

        Such a board has no record of how its airports are reported, and a ground stop would seem to end at the upgrade.
        """
        rows = np.flatnonzero((self.flights["status"] >= DEPARTED) & ~self.is_polled())
        rows = rows[np.argsort(self.flights["ended"][rows], kind="stable")]
        news = np.zeros(len(rows), NEWS)
        news["origin"], news["open_since"] = self.codes[rows, _ORIGIN], NEVER
        news["time"] = news["seen"] = self.flights["ended"][rows]
        news["left"] = self.flights["time"][rows] + np.nan_to_num(self.numbers[rows, self._roles[-1]]) * MINUTE_MS
        return news

    def _encode(self, column: str, batch: RecordBatch) -> Codes:
        """Return the board's codes for a column of the batch. Lookups are cached, as a file's steps share names."""
        batch_names, board_names, incoming = batch.names[column], self.names[column], batch.rows[column]
        known = self._codes_of.get(column)
        if known is None or known[0] is not batch_names or known[1] is not board_names:
            known = self._codes_of[column] = batch_names, board_names, np.full(len(batch_names), -1, np.int32)
        for code in incoming[known[2].take(incoming) < 0].tolist():
            known[2][code] = board_names[batch_names[code]]
        return known[2].take(incoming)

    def _make_room(self, extra: int) -> None:
        """Make sure that the buffers can take `extra` more rows, and rebuild the index if they are replaced."""
        if self.flights.base is not self._buffers[0] or len(self) + extra > len(self._buffers[0]):
            size = (len(self) + extra) * 3 // 2 + 1000
            self._buffers = _grown(self.flights, size), _grown(self.numbers, size), _grown(self.codes, size)
            self._index = np.full(2 << size.bit_length(), -1, np.int32)
            _slots(self._index, self._buffers[0], self.flights["key"].copy(), 0)
            self._set_size(len(self))

    def _set_size(self, size: int) -> None:
        self.flights, self.numbers, self.codes = (
            self._buffers[0][:size],
            self._buffers[1][:size],
            self._buffers[2][:size],
        )


def _grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    grown = np.empty((size, *array.shape[1:]), array.dtype)
    # Copying bytes is ten times as fast as copying field by field.
    grown[: len(array)].view(np.uint8)[:] = array.view(np.uint8)
    return grown
