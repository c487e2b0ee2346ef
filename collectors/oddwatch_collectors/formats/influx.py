"""The `influx` format: line protocol, as Telegraf and ClusterCockpit send it."""

import re
from bisect import bisect_right
from collections import Counter
from itertools import accumulate
from typing import Any

import numpy as np

from oddwatch_collectors.batch import Batch
from oddwatch_collectors.collector import Message, Refuse
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.lines import MAX_LINE, count_lines
from oddwatch_collectors.formats.series import IGNORED, MAX_SERIES, MAX_TAGS, REFUSED, SeriesTable
from oddwatch_collectors.formats.telegraf import NOT_READINGS, add_field
from oddwatch_collectors.refusals import REFUSAL, Patience
from oddwatch_collectors.rules import Rules
from oddwatch_collectors.times import EARLIEST, LATEST

PRECISIONS = {"ns": 1, "n": 1, "us": 10**3, "u": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9}
"""In nanoseconds. InfluxDB 1 has the short spellings, and minutes and hours."""
_MESSAGE = -3
_ROWS = 1 << 15
_EXAMPLES = 10
_PART = re.compile(r"(?:\\.|\\$|[^\\,])+")
_TAG = re.compile(r"((?:\\.|[^\\=])+)=(.+)")


def _unescape(text: str) -> str:
    return re.sub(r"\\([ ,=\\])", r"\1", text) if "\\" in text else text


def _examples(refused: Any) -> list[tuple[int, int]]:
    """A few of these rows, and how many each stands for."""
    rows = np.flatnonzero(refused)
    few = rows[:_EXAMPLES].tolist()
    return [(row, len(rows) - len(few) + 1 if row == few[-1] else 1) for row in few]


def _field(text: bytes) -> str:
    try:
        return _unescape(text.decode())
    except UnicodeError:
        return ""


def _series(text: bytes) -> tuple[str, dict[str, str]] | None:
    """The measurement and the tags."""
    if len(text) > MAX_LINE or text.count(b",") > MAX_TAGS or text.startswith(b","):
        return None
    try:
        measurement, *parts = _PART.findall(text.decode())
    except ValueError:
        return None
    pairs = [_TAG.fullmatch(part) for part in parts]
    tags = {_unescape(pair[1]): _unescape(pair[2]) for pair in pairs if pair}
    return (_unescape(measurement), tags) if all(pairs) else None


class InfluxDecoder:
    """Unless a message states its precision, a timestamp's size tells it."""

    def __init__(self, rules: Rules) -> None:
        self._table = SeriesTable(rules)
        self._keys, self._numbers = np.empty((2, 0), np.int64)

    def decode(self, messages: list[Message], refuse: Refuse) -> Batch:
        if self._table.full or len(self._keys) > 2 * MAX_SERIES:
            self._table.reset()
            self._keys, self._numbers = np.empty((2, 0), np.int64)
        # Numba takes a moment to import, and the agent has no use for it.
        from oddwatch_collectors.formats import line_scanner

        payloads = [message.payload.removeprefix(b"\xef\xbb\xbf") for message in messages]
        data, ends = b"\n".join([*payloads, b""]), list(accumulate(len(payload) + 1 for payload in payloads))
        rows, at, end = np.empty(min(_ROWS, len(data) // 2 + 1), line_scanner.FIELD), 0, 0
        parts = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        patience = Patience(refuse, lambda: sum(len(numbers) for numbers, *_ in parts))
        while at < len(data):
            if at >= end:
                # Messages are scanned together, but junk in one must cost no other.
                end = ends[bisect_right(ends, at)]
                patience.begin(len(data))
            if patience.lasts():
                at, used = line_scanner.scan(np.frombuffer(data, np.uint8), at, rows)
                parts.append(self._read(data, rows[:used], messages[-1], patience))
                patience.work += used // 2
            else:
                patience.give_up(count_lines(data[at : end - 1].lstrip()), "lines")
                at = end
        return self._table.batch(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _read(self, data: bytes, rows: Any, message: Message, refuse: Patience) -> tuple[Any, Any, Any]:
        from oddwatch_collectors.formats.line_scanner import BAD_LINE, LONG_NUMBER, NO_STAMP, OTHER

        kind, stamps = rows["kind"].copy(), rows["stamp"].copy()
        for index, count in _examples(kind == BAD_LINE):
            refuse("malformed", f"not line protocol: {quote(data[rows['line'][index] : rows['end'][index]])}", count)

        size = np.abs(stamps)
        unit = PRECISIONS.get(message.precision) or np.select(
            [size < 10**11, size < 10**14, size < 10**17], [10**9, 10**6, 10**3], 1
        )
        rough = stamps * (unit / 1e6)
        times = np.where(
            stamps == NO_STAMP,
            message.arrived,
            np.where(unit < 10**6, stamps // np.maximum(10**6 // unit, 1), stamps * (unit // 10**6)),
        )
        wrong = (kind != BAD_LINE) & (stamps != NO_STAMP) & ((rough < EARLIEST) | (rough > LATEST))
        for index, count in _examples(wrong):
            refuse("bad_time", f"the timestamp {stamps[index]} is out of range; is the precision right?", count)

        usable = np.flatnonzero((kind != BAD_LINE) & ~wrong)
        numbers = self._look_up(data, rows, usable, times, refuse)
        kept = (numbers >= 0) & (kind[usable] != OTHER)
        if (numbers == _MESSAGE).any():
            kept &= ~np.isin(rows["line"][usable], rows["line"][usable[numbers == _MESSAGE]])
        usable = usable[kept]
        for index in usable[kind[usable] == LONG_NUMBER].tolist():
            rows["value"][index] = float(data[rows["name_end"][index] + 1 : rows["end"][index]].rstrip(b"iu"))
        return numbers[kept], times[usable], rows["value"][usable]

    def _look_up(self, data: bytes, rows: Any, usable: Any, times: Any, refuse: Patience) -> Any:
        """Each field's series. Only one that has not been seen is read in Python."""
        keys = rows["key"][usable]
        order = np.argsort(keys)  # Searching in order is several times as fast.
        places = np.empty(len(keys), np.int64)
        places[order] = np.minimum(np.searchsorted(self._keys, keys[order]), len(self._keys) - 1)
        numbers = self._numbers[places] if len(self._keys) else places
        found: dict[int, int] = {}
        refused: dict[int, tuple[str, str]] = {}
        again: Counter[tuple[str, str]] = Counter()
        unread, line, series = 0, -1, None
        for index in np.flatnonzero(self._keys[places] != keys if len(self._keys) else places).tolist():
            key, row, number = int(keys[index]), usable[index], REFUSED
            if key in found:
                number = found[key]
            elif key in refused:
                again[refused[key]] += 1
            elif not refuse.lasts(2):
                unread += 1
            else:
                _, _, _, _, start, series_end, name, name_end, _ = rows[row].tolist()
                if start != line:
                    line, series = start, _series(data[start:series_end])
                    refuse.work += 5 + (series_end - start) // 16
                refuse.work += (series_end - start) // 128
                text = data[name_end + 1] in b'"tTfF'
                if series and name_end - name < MAX_LINE and (field := _field(data[name:name_end])):
                    number = self._name(*series, field, text, int(times[row]), refuse)
                else:
                    refuse("malformed", f"not line protocol: {quote(data[line : min(name_end, line + 240)])}")
                if number == REFUSED:
                    refused[key] = refuse.last
                else:
                    found[key] = number
            numbers[index] = number
        refuse.work += 2 * again.total()
        for (reason, detail), count in again.items():
            refuse(reason, detail, count)
        if unread:
            refuse.give_up(unread, "fields")
        if found:
            new = np.array(sorted(found.items()), np.int64)
            at = np.searchsorted(self._keys, new[:, 0])
            self._keys, self._numbers = np.insert(self._keys, at, new[:, 0]), np.insert(self._numbers, at, new[:, 1])
        return numbers

    def _name(self, measurement: str, tags: dict[str, str], field: str, text: bool, time: int, refuse: Patience) -> int:
        if field in NOT_READINGS:
            return _MESSAGE
        number = add_field(self._table, measurement, tags, field, time, (lambda *_: None) if text else refuse)
        if text and number == REFUSED:
            refuse.work += REFUSAL
            return IGNORED
        return number
