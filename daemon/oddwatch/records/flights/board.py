"""The flights around the present, one row each, as their latest updates leave them."""

from itertools import compress, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch.config.records import RecordStream
from oddwatch.model.stored import stored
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
        ("ended", "i8"),  # When it was first seen to be finished.
        ("measure", "f4"),  # A copy, which is quicker to scan. It is infinite for one that failed.
        ("period", "i4"),  # Seconds between its last two listings.
        ("listings", "i1"),  # How often it has been sent again with nothing new, up to `_POLLED`.
        ("status", "i1"),
        ("unsaved", "?"),  # Its update has been neither counted nor dropped.
        ("learned", "?"),
        ("dated", "?"),  # Of an update: it says when it was seen.
    ]
)
Codes = NDArray[np.int32]
Columns = tuple[Rows, Floats, Codes]
"""Flights, their numbers and their categories."""
_POLLED = 2
_MISSED_POLLS, _LEAST_ABSENCE = 3, 15 * MINUTE_MS
_ORIGIN, _CARRIER = 0, 2


@kernel
def _slots(index: Codes, flights: Rows, keys: Ints, size: int) -> tuple[Ints, int]:
    """The row of each key, by an open-addressed index, and the rows in use. New keys get the next, or else -1."""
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
def _merge(flight: Any, numbers: Floats, codes: Codes, update: Any, given: tuple[Floats, Codes], diverted: int) -> None:
    """What a later update leaves out is kept, but for an estimate, and for the numbers of a flight that never flew."""
    was, status = flight["status"], update["status"]
    later = update["seen"] > flight["seen"] or (update["seen"] == flight["seen"] and status >= was)
    # With no date of its own, a request that is sent again would bring a flight back to its gate.
    later &= update["dated"] or status > SCHEDULED or was < DEPARTED
    flown, changed = min(was, status) >= DEPARTED, later and status != was
    for column in range(len(numbers)):
        old, new = numbers[column], given[0][column]
        first, second = (new, old) if later else (old, new)
        value = second if flown and (first != first or (column == diverted and second > 0)) else first
        changed |= value != old and (value == value or old == old)
        numbers[column] = value
    for column in range(len(codes)):
        name = given[1][column]
        if name != 0 and (later or codes[column] == 0):
            changed |= name != codes[column]
            codes[column] = name
    if later:
        if update["seen"] >= flight["seen"] + 1000 and not changed:
            flight["period"] = (update["seen"] - flight["seen"]) // 1000
            flight["listings"] = min(flight["listings"] + 1, _POLLED)
        if was == SCHEDULED:
            flight["ended"] = update["ended"]
        flight["seen"], flight["status"] = update["seen"], status
    flight["unsaved"] |= changed


@kernel
def _update(board: Columns, given: Columns, slots: Ints, size: int, reports: Mask, roles: Ints) -> int:
    """Return when the last of these flights was seen to leave, or 0."""
    (flights, numbers, codes), (diverted, measure, failed), last_departure = board, roles, 0
    for row in range(len(slots)):
        slot = slots[row]
        if slot == size:
            flights[slot] = given[0][row]
            # Assigning a whole row would compile Numba's message for unequal shapes, which takes seconds.
            for column in range(numbers.shape[1]):
                numbers[slot, column] = given[1][row, column]
            for column in range(codes.shape[1]):
                codes[slot, column] = given[2][row, column]
            size += 1
        else:
            _merge(flights[slot], numbers[slot], codes[slot], given[0][row], (given[1][row], given[2][row]), diverted)
        flights[slot]["measure"] = np.inf if numbers[slot, failed] > 0 else numbers[slot, measure]
        if flights[slot]["status"] >= DEPARTED:
            reports[0, codes[slot, _ORIGIN]] = reports[1, codes[slot, _CARRIER]] = True
            last_departure = max(last_departure, flights[slot]["ended"])
    return last_departure


@kernel
def _held(flights: Rows, codes: Codes, reports: Mask, first: int, now: int, unbroken_since: int) -> Mask:
    held = np.zeros(len(flights), np.bool_)
    for row in range(first, len(flights)):
        flight = flights[row]
        if flight["status"] == SCHEDULED and flight["time"] <= now:
            absence = max(1000 * _MISSED_POLLS * flight["period"], _LEAST_ABSENCE)
            listed = flight["listings"] < _POLLED or now - flight["seen"] <= absence
            reported = reports[0, codes[row, _ORIGIN]] and reports[1, codes[row, _CARRIER]]
            held[row] = listed and reported and max(flight["seen"], flight["time"]) >= unbroken_since
    return held


@stored("board", "flights numbers codes names reports last_departure in_order")
class Board:
    """The arrays are views of larger ones, into which they grow. A missing name has the code 0."""

    def __init__(self, stream: RecordStream) -> None:
        schema = stream.record_schema()
        self._dtype, self._numbers, self._categories = schema.dtype, schema.numbers, schema.categories
        self._roles = self.numbered(["diverted", stream.measure or "delay", stream.failed or "cancelled"])
        self.flights: Rows = np.empty(0, FLIGHT)
        self.numbers = np.empty((0, len(self._numbers)))
        self.codes = np.empty((0, len(self._categories)), np.int32)
        self.names = {column: Names({"": 0}) for column in self._categories}
        self.reports = np.zeros((2, 1), bool)
        """By the codes of origins, and of carriers: whether a flight on the board has left."""
        self.last_departure = 0
        """When one was last seen to."""
        self.in_order = np.empty(0, np.int64)
        """The times of the first rows, which are in order, so that old flights need not be looked at."""
        self._index = np.empty(0, np.int32)
        self._codes_of: dict[str, tuple[list[str], Names, Codes]] = {}
        self._room = self.flights, self.numbers, self.codes

    def __len__(self) -> int:
        return len(self.flights)

    def has(self, keys: Ints) -> Mask:
        self._make_room(0)
        return _slots(self._index, self.flights, keys, len(self))[0] >= 0

    def numbered(self, names: list[str]) -> Ints:
        """Their places among the numbers."""
        return np.fromiter(map(self._numbers.index, names), np.int64)

    def column(self, name: str) -> Codes:
        return self.codes[:, self._categories.index(name)]

    def prepare(self, batch: RecordBatch, keys: Ints, times: Floats) -> Columns:
        """Updates in the board's own form, good until it next loses rows. `times` are the feed's at each."""
        rows, updates = batch.rows, np.zeros(batch.size(), FLIGHT)
        finished = np.where(rows["cancelled"] > 0, CANCELLED, np.where(rows["diverted"] > 0, DIVERTED, DEPARTED))
        updates["status"] = np.where(np.isnan(rows[STATUS]), finished, rows[STATUS])
        updates["key"], updates["time"], updates["unsaved"] = keys, rows["time"], True
        updates["seen"], updates["ended"] = np.fmin(rows[SEEN], times), times
        updates["dated"] = ~np.isnan(rows[SEEN])
        codes = np.column_stack([self._coded(column, batch) for column in self._categories])
        if (lacking := max(len(self.names["origin"]), len(self.names["carrier"])) - self.reports.shape[1]) > 0:
            self.reports = np.pad(self.reports, ((0, 0), (0, lacking)))
        return updates, np.ascontiguousarray(number_block(rows, len(self._numbers))), codes

    def update(self, given: Columns) -> None:
        size = len(self)
        self._make_room(len(given[0]))
        slots, grown = _slots(self._index, self._room[0], given[0]["key"].copy(), size)
        left = _update(self._room, given, slots, size, self.reports, self._roles)
        self.last_departure = max(self.last_departure, left)
        self._use(grown)

    def first_after(self, time: int) -> int:
        """No row before this is due later."""
        return int(self.in_order.searchsorted(time, "right"))

    def held(self, start: int, now: int, unbroken_since: int) -> Mask:
        """The flights that were due from about `start` to now and are known not to have left.

        That takes a feed that reports departures at the airport and of the carrier, that has not been silent since it
        last spoke of the flight, and that still lists it, if it is one that lists flights again and again.
        """
        return _held(self.flights, self.codes, self.reports, self.first_after(start), now, unbroken_since)

    def is_polled(self) -> Mask:
        polled: Mask = self.flights["listings"] >= _POLLED
        return polled

    def batch(self, which: Ints) -> RecordBatch:
        rows = np.empty(len(which), self._dtype)
        rows["time"] = self.flights["time"][which]
        number_block(rows, len(self._numbers))[:] = self.numbers.take(which, 0)
        for name, codes in zip(self._categories, self.codes.take(which, 0).T, strict=True):
            rows[name] = codes
        return RecordBatch(rows, {column: list(known) for column, known in self.names.items()})

    def keep(self, which: Ints) -> None:
        """Let go of all other flights, and of the names that only they had."""
        which = which[np.argsort(self.flights["time"][which], kind="stable")]
        self.flights, self.numbers = self.flights.take(which), self.numbers.take(which, 0)
        by_column = np.ascontiguousarray(self.codes.take(which, 0).T)
        for column, codes in zip(self._categories, by_column, strict=True):
            used = np.zeros(len(known := self.names[column]), bool)
            used[0] = used[codes] = True
            # Renumbering is slow, and a name that has gone may well come back.
            if 2 * used.sum() < len(known):
                codes[:] = (np.cumsum(used) - 1)[codes]
                self.names[column] = Names(zip(compress(known, used.tolist()), count(), strict=False))
        self.codes, self.in_order = np.ascontiguousarray(by_column.T), self.flights["time"].copy()
        left = self.flights["status"] >= DEPARTED
        self.reports[:], self.last_departure = False, int(self.flights["ended"][left].max(initial=0))
        self.reports[0, by_column[_ORIGIN][left]] = self.reports[1, by_column[_CARRIER][left]] = True

    def _coded(self, column: str, batch: RecordBatch) -> Codes:
        """The steps of a file share one list of names, so each is looked up once."""
        theirs, ours, given = batch.names[column], self.names[column], batch.rows[column]
        known = self._codes_of.get(column)
        if known is None or known[0] is not theirs or known[1] is not ours:
            known = self._codes_of[column] = theirs, ours, np.full(len(theirs), -1, np.int32)
        for code in given[known[2].take(given) < 0].tolist():
            known[2][code] = ours[theirs[code]]
        return known[2].take(given)

    def _make_room(self, extra: int) -> None:
        if self.flights.base is not self._room[0] or len(self) + extra > len(self._room[0]):
            size = (len(self) + extra) * 3 // 2 + 1000
            self._room = _grown(self.flights, size), _grown(self.numbers, size), _grown(self.codes, size)
            self._index = np.full(2 << size.bit_length(), -1, np.int32)
            _slots(self._index, self._room[0], self.flights["key"].copy(), 0)
            self._use(len(self))

    def _use(self, size: int) -> None:
        self.flights, self.numbers, self.codes = self._room[0][:size], self._room[1][:size], self._room[2][:size]


def _grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    grown = np.empty((size, *array.shape[1:]), array.dtype)
    # As bytes, which is ten times as fast as by fields.
    grown[: len(array)].view(np.uint8)[:] = array.view(np.uint8)
    return grown
