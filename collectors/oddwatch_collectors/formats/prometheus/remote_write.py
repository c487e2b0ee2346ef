"""The `remote_write` format: Prometheus's remote write 1.0 and 2.0."""

import math
import re
import struct
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from oddwatch_collectors.collector import Message
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.lines import MAX_LINE
from oddwatch_collectors.formats.prometheus.semantics import LABELS, PrometheusDecoder, Samples
from oddwatch_collectors.formats.prompb import SERIES_1, STALE, message_class
from oddwatch_collectors.formats.series.table import IGNORED, MAX_SERIES, MAX_TAGS, REFUSED
from oddwatch_collectors.formats.series.templates import SeriesTemplates
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.times import EARLIEST, LATEST

MAX_UNPACKED = 64 << 20
_MAX_SERIES_BYTES = 4 << 20
_MAX_SYMBOLS = 4 << 20
_ROWS = 1 << 15
_WITHOUT_SERIES = b"", b"\x1a", b"\x22"
"""How a request may start that has none: it is empty, or has metadata or symbols."""
_BITS, _DOUBLE = struct.Struct("<Q"), struct.Struct("<d")


class _Request:
    def __init__(self, data: bytes, symbols: Any) -> None:
        self.data, self.symbols = data, symbols
        self.symbol: Callable[[int], str] = lru_cache(_ROWS)(partial(_symbol, data, symbols))


def _label(name: bytes) -> bytes:
    """A short label of a 1.0 series, with the two lengths that go by its value."""
    return rb"\n[\0-\x7f]%b\x12[\0-\x7f]([^\0-\x1f]++)" % re.escape(b"\n%c%b" % (len(name) % 128, name))


class RemoteWriteDecoder(PrometheusDecoder):
    def __init__(self, rules: Rules) -> None:
        # Imported here, so that commands which read no metrics start sooner.
        from google.protobuf.message import DecodeError

        super().__init__(rules)
        self._not_protobuf: type[Exception] = DecodeError
        self._first_times: dict[tuple[str | None, ...], int] = {}
        self._lookalikes = SeriesTemplates(self.table, _label)

    def read(self, message: Message, refuse: WorkBudget) -> None:
        import cramjam

        from oddwatch_collectors.formats.scan import remote_write as scanner

        try:
            if cramjam.snappy.decompress_raw_len(message.payload) > MAX_UNPACKED:
                return refuse("too_large", f"the request unpacks to over {MAX_UNPACKED:,} bytes")
            data = bytes(cramjam.snappy.decompress_raw(message.payload))
        except cramjam.DecompressionError:
            return refuse("malformed", "not a remote write request in snappy's block format")
        array = np.frombuffer(data, np.uint8)
        if (count := scanner.symbols(array, np.empty(0, scanner.SYMBOLS))) > _MAX_SYMBOLS:
            return refuse("too_large", f"the request has over {_MAX_SYMBOLS:,} symbols")
        request = _Request(data, np.empty(count, scanner.SYMBOLS))
        if count:
            scanner.symbols(array, request.symbols)
        rows, at, series = np.empty(min(_ROWS, len(data)), scanner.SAMPLE), 0, False
        refuse.begin(len(data))
        while 0 <= at < len(data):
            at, used = scanner.scan(array, at, request.symbols, rows)
            series |= used > 0
            if (left := self._read_rows(request, rows[:used], refuse)) is not None:
                # Its series cannot be counted without reading it, so the rest counts as one.
                refuse("unread", f"too little could be used, so the last {len(data) - left:,} bytes were not read")
                break
        if at < 0 or not (series or data[:1] in _WITHOUT_SERIES):
            refuse("malformed", "a bad remote write request: it is cut short, or is some other message")
        return self.put_untitled(refuse)

    def _read_rows(self, request: _Request, rows: Any, refuse: WorkBudget) -> int | None:
        """Returns where patience ended, if it did."""
        from oddwatch_collectors.formats.scan.kernels import NUMBER
        from oddwatch_collectors.formats.scan.remote_write import unpack
        from oddwatch_collectors.formats.series.index import UNKNOWN

        times, values, left = np.empty(len(rows), np.int64), np.empty(len(rows)), None
        (numbers, least), count = self.table.index.find(rows), unpack(rows, times, values)
        if not count and least >= 0:
            refuse.report.accepted += len(rows)
            self.put_many(numbers, times, values)
            return None
        plain = rows["kind"] == NUMBER
        if len(odd := np.flatnonzero((numbers == UNKNOWN) | ~plain)):
            numbers[odd], left = self._read_odd(request, rows.take(odd), plain[odd], refuse)
        refuse.report.accepted += int(np.count_nonzero(numbers != REFUSED))
        kept = (numbers >= 0) & (rows["bits"] != STALE)
        self.put_many(numbers[kept], times[kept], values[kept])
        return left

    def _read_odd(self, request: _Request, rows: Any, plain: Any, refuse: WorkBudget) -> tuple[Any, int | None]:
        """The rows' numbers, which are REFUSED for those that have been dealt with here."""
        if plain.all():
            named = self._lookalikes.name_all(request.data, rows, ("start", "labels_end"), rows["time"])
            if named is not None:
                return named, None
        numbers: list[int] = []
        found: dict[int, int] = {}
        last, number, left, waiting = -1, REFUSED, None, 0
        columns = [rows[column].tolist() for column in ("key", "time", "field", "start", "labels_end", "end")]
        for key, time, field, start, labels_end, end, is_plain in zip(*columns, plain.tolist(), strict=True):
            if start != last:
                if not refuse.allows(2):
                    left = start
                    break
                last, labels = start, request.data[start:labels_end] if is_plain else b""
                number = found.get(key, REFUSED) if is_plain else REFUSED
                if number == REFUSED and (number := self._lookalikes.name(labels, None, time)) == REFUSED:
                    number = self._series(request, field, request.data[start:end], labels if is_plain else None, refuse)
                if number != REFUSED:
                    found[key] = number
            numbers.append(number)
            if number >= 0:
                waiting, self._waiting = waiting + 1, self._waiting + 1
        self._waiting -= waiting
        self.table.index.add(found)
        return numbers + [REFUSED] * (len(rows) - len(numbers)), left

    def _series(self, request: _Request, field: int, data: bytes, labels: bytes | None, refuse: WorkBudget) -> int:
        """`labels` are given if the scanner has read the samples. Returns REFUSED unless those are to be used."""
        if len(data) > _MAX_SERIES_BYTES:
            refuse("too_large", f"a series is over {_MAX_SERIES_BYTES:,} bytes")
            return REFUSED
        refuse.work += 2 + len(data) // 32
        try:
            series = message_class("Series1" if field == SERIES_1 else "Series2").FromString(data)
        except self._not_protobuf:
            refuse("malformed", "a series is not in remote write's form")
            return REFUSED
        tags, given = _labels(series, None if field == SERIES_1 else request), series.samples
        if not (metric := tags.pop("__name__", "")):
            refuse("malformed", f"a series needs a name, and up to {MAX_TAGS} whole labels", len(given) or 1)
            return REFUSED
        refuse.work += len(tags) // 2 + len(metric) // 32
        if not self.wants(metric):
            refuse.report.accepted += len(given) * (labels is None)
            return REFUSED if labels is None else IGNORED
        if labels is None or metric == LABELS or self.lacks_title(metric, tags):
            self.put_series(metric, tags, _samples(metric, series, refuse), refuse)
            return REFUSED
        refuse.work += sum(map(len, tags.values())) // 64
        if (number := self.known.get((metric, *tags.items()))) is None:
            number = self.name(metric, tags, given[0].timestamp, refuse)
        if number == REFUSED:
            refuse(*refuse.last, len(given) - 1)
        elif self.is_model(metric):
            self._lookalikes.learn(labels, None, number)
        return number

    def wait(self, tags: dict[str, str], samples: Samples, refuse: WorkBudget) -> Samples:
        """A sensor's title may come in a later request, so one that has none waits a scrape for its name."""
        if len(self._first_times) > MAX_SERIES:
            self._first_times.clear()
        first = self._first_times.setdefault(self.place(tags), samples[0][0]) if samples else None
        later = [sample for sample in samples if sample[0] != first]
        if len(later) < len(samples):
            refuse.report.withheld["unnamed"] += len(samples) - len(later)
        return later


def _samples(metric: str, series: Any, refuse: WorkBudget) -> Samples:
    if series.histograms:
        refuse("not_a_number", f"{quote(metric)} is a histogram; see rules.metrics", len(series.histograms))
    refuse.work += len(series.samples)
    dated = [(one.timestamp, one.bits) for one in series.samples if EARLIEST <= one.timestamp <= LATEST]
    refuse.report.accepted += len(dated)
    if wrong := len(series.samples) - len(dated):
        refuse("bad_time", f"{quote(metric)} has a timestamp out of range", wrong)
    values = [(time, _DOUBLE.unpack(_BITS.pack(bits))[0]) for time, bits in dated if bits != STALE]
    return [(time, value if value == value else math.nan) for time, value in values]


def _symbol(data: bytes, symbols: Any, reference: int) -> str:
    """No label is longer, and any number of series may refer to it."""
    _, start, end = symbols[reference].item()
    return data[start : min(end, start + MAX_LINE)].decode(errors="replace")


def _labels(series: Any, request: _Request | None) -> dict[str, str]:
    """Empty if they cannot be read. The request is given for a 2.0 series."""
    if request is None:
        labels = series.labels
        return {label.name: label.value for label in labels} if len(labels) <= MAX_TAGS else {}
    references = series.labels_refs[: 2 * MAX_TAGS + 1]
    if len(references) % 2 or max(references, default=0) >= len(request.symbols):
        return {}
    texts = map(request.symbol, references)
    return dict(zip(texts, texts, strict=True))
