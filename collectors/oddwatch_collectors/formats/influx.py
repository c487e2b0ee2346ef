"""The `influx` format: line protocol, as Telegraf and ClusterCockpit send it."""

import re
from bisect import bisect_right
from collections import Counter
from itertools import accumulate
from typing import Any

import numpy as np

from oddwatch_collectors.batch import Batch
from oddwatch_collectors.collector import Message, Refuse
from oddwatch_collectors.decode_limits import REFUSAL_WORK, WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.lines import MAX_LINE, count_lines
from oddwatch_collectors.formats.series.table import IGNORED, MAX_TAGS, REFUSED, SeriesTable, joined
from oddwatch_collectors.formats.series.templates import SeriesTemplates
from oddwatch_collectors.formats.telegraf import NOT_READINGS, add_field
from oddwatch_collectors.relabel import Rules

PRECISIONS = {"ns": 1, "n": 1, "us": 10**3, "u": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9}
"""In nanoseconds. InfluxDB 1 has the short spellings, and minutes and hours."""
_MESSAGE = -3
_ROWS = 1 << 15
_EXAMPLES = 10
_PLAIN = re.compile(rb"[^\\,=]++(?:,[^\\,=]++=[^\\,=]++)*+")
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
        if _PLAIN.fullmatch(text):
            measurement, *words = text.decode().replace("=", ",").split(",")
            return measurement, dict(zip(words[::2], words[1::2], strict=True))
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
        self._lookalikes = SeriesTemplates(self._table, lambda tag: rb",%b=([^\\,=]++)" % re.escape(tag))

    def decode(self, messages: list[Message], refuse: Refuse) -> Batch:
        if self._table.full:
            self._table.reset()
        # Numba takes a moment to import, and the agent has no use for it.
        from oddwatch_collectors.formats.scan import influx

        payloads = [message.payload.removeprefix(b"\xef\xbb\xbf") for message in messages]
        data, ends = b"\n".join([*payloads, b""]), list(accumulate(len(payload) + 1 for payload in payloads))
        rows, at, end = np.empty(min(_ROWS, len(data) // 2 + 1), influx.FIELD), 0, 0
        parts: list[tuple[Any, ...]] = []
        patience = WorkBudget(refuse, lambda: sum(len(numbers) for numbers, *_ in parts))
        while at < len(data):
            if at >= end:
                # Messages are scanned together, but junk in one must cost no other.
                end = ends[bisect_right(ends, at)]
                patience.begin(len(data))
            if patience.allows():
                at, used = influx.scan(np.frombuffer(data, np.uint8), at, rows)
                parts.append(self._read(data, rows[:used], messages[-1], patience))
                patience.work += used // 2
            else:
                patience.give_up(count_lines(data[at : end - 1].lstrip()), "lines")
                at = end
        return self._table.batch(*joined(parts))

    def _read(self, data: bytes, rows: Any, message: Message, refuse: WorkBudget) -> tuple[Any, Any, Any]:
        from oddwatch_collectors.formats.scan.influx import BAD_TIME, date
        from oddwatch_collectors.formats.scan.kernels import BAD_LINE, LONG_NUMBER, OTHER
        from oddwatch_collectors.formats.series.index import UNKNOWN

        times, values = np.empty(len(rows), np.int64), np.empty(len(rows))
        odd = date(rows, PRECISIONS.get(message.precision, 0), message.arrived, times, values)
        numbers, least = self._table.index.find(rows)
        if not odd and least >= 0:
            return numbers, times, values

        kind = rows["kind"].copy()
        for index, count in _examples(kind == BAD_LINE):
            refuse("malformed", f"not line protocol: {quote(data[rows['line'][index] : rows['end'][index]])}", count)
        for index, count in _examples(kind == BAD_TIME):
            refuse("bad_time", f"the timestamp {rows['stamp'][index]} is out of range; is the precision right?", count)
        usable = np.flatnonzero(kind < BAD_LINE)
        numbers = numbers[usable]
        if len(new := np.flatnonzero(numbers == UNKNOWN)):
            numbers[new] = self._name_new(data, rows.take(usable[new]), times[usable[new]], refuse)
        kept = (numbers >= 0) & (kind[usable] != OTHER)
        if (numbers == _MESSAGE).any():
            kept &= ~np.isin(rows["line"][usable], rows["line"][usable[numbers == _MESSAGE]])
        usable = usable[kept]
        for index in usable[kind[usable] == LONG_NUMBER].tolist():
            rows["value"][index] = float(data[rows["name_end"][index] + 1 : rows["end"][index]].rstrip(b"iu"))
        return numbers[kept], times[usable], rows["value"][usable]

    def _name_new(self, data: bytes, rows: Any, times: Any, refuse: WorkBudget) -> Any:
        """The numbers of series that have not been seen."""
        places = "line", "series_end", "name", "name_end"
        if (all_named := self._lookalikes.name_all(data, rows, places, times)) is not None:
            return all_named
        found: dict[int, int] = {}
        refused: dict[int, tuple[str, str]] = {}
        again: Counter[tuple[str, str]] = Counter()
        unread, line, head, is_read, series = 0, -1, b"", False, None
        named, like = [], self._lookalikes.name
        columns = [rows[column].tolist() for column in ("key", *places)]
        for key, start, series_end, name, name_end, time in zip(*columns, times.tolist(), strict=True):
            number = REFUSED
            if start != line:
                line, head, is_read = start, data[start:series_end], False
            if key in found:
                number = found[key]
            elif key in refused:
                again[refused[key]] += 1
            elif not refuse.allows(2):
                unread += 1
            elif (number := like(head, data[name:name_end], time)) >= 0:
                found[key] = number
            else:
                if not is_read:
                    is_read, series = True, _series(head)
                    refuse.work += 5 + (series_end - start) // 16
                refuse.work += (series_end - start) // 128
                text = data[name_end + 1] in b'"tTfF'
                if series and name_end - name < MAX_LINE and (field := _field(data[name:name_end])):
                    number = self._name(*series, field, text, time, refuse)
                    self._lookalikes.learn(head, data[name:name_end], number)
                else:
                    refuse("malformed", f"not line protocol: {quote(data[line : min(name_end, line + 240)])}")
                if number == REFUSED:
                    refused[key] = refuse.last
                else:
                    found[key] = number
            named.append(number)
        refuse.work += 2 * again.total()
        for (reason, detail), count in again.items():
            refuse(reason, detail, count)
        if unread:
            refuse.give_up(unread, "fields")
        self._table.index.add(found)
        return named

    def _name(
        self, measurement: str, tags: dict[str, str], field: str, text: bool, time: int, refuse: WorkBudget
    ) -> int:
        if field in NOT_READINGS:
            return _MESSAGE
        number = add_field(self._table, measurement, tags, field, time, (lambda *_: None) if text else refuse)
        if text and number == REFUSED:
            refuse.work += REFUSAL_WORK
            return IGNORED
        return number
