"""The `remote_write` format: Prometheus's remote write 1.0 and 2.0."""

import math
import struct
from typing import Any

from oddwatch_collectors.collector import Message
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.lines import MAX_LINE
from oddwatch_collectors.formats.prometheus import PrometheusDecoder, Samples
from oddwatch_collectors.formats.prompb import SERIES_1, SERIES_2, SYMBOL, fields, message_class
from oddwatch_collectors.formats.series import MAX_SERIES, MAX_TAGS
from oddwatch_collectors.refusals import Patience
from oddwatch_collectors.rules import Rules
from oddwatch_collectors.times import EARLIEST, LATEST

MAX_UNPACKED = 64 << 20
_MAX_SERIES_BYTES = 4 << 20
_STALE = 0x7FF0000000000002
_BITS, _DOUBLE = struct.Struct("<Q"), struct.Struct("<d")


class RemoteWriteDecoder(PrometheusDecoder):
    def __init__(self, rules: Rules) -> None:
        # Imported here, so that commands which read no metrics start sooner.
        from google.protobuf.message import DecodeError

        super().__init__(rules)
        self._not_protobuf: type[Exception] = DecodeError
        self._first_times: dict[tuple[str | None, ...], int] = {}

    def read(self, message: Message, refuse: Patience) -> None:
        import cramjam

        try:
            if cramjam.snappy.decompress_raw_len(message.payload) > MAX_UNPACKED:
                return refuse("too_large", f"the request unpacks to over {MAX_UNPACKED:,} bytes")
            request = bytes(cramjam.snappy.decompress_raw(message.payload))
        except cramjam.DecompressionError:
            return refuse("malformed", "not a remote write request in snappy's block format")
        symbols: list[str] | None = None
        try:
            for number, data in fields(request, refuse):
                if number == SERIES_2 and symbols is None:
                    # They may stand anywhere in the request.
                    symbols = [_symbol(text) for field, text in fields(request, refuse) if field == SYMBOL]
                    refuse.begin(len(request))
                if number in (SERIES_1, SERIES_2):
                    self._series(data, symbols if number == SERIES_2 else None, refuse)
        except ValueError as error:
            refuse("malformed", f"a bad remote write request: {error}")
        return self.put_untitled(refuse)

    def _series(self, data: bytes, symbols: list[str] | None, refuse: Patience) -> None:
        if len(data) > _MAX_SERIES_BYTES:
            return refuse("too_large", f"a series is over {_MAX_SERIES_BYTES:,} bytes")
        refuse.work += 2 + len(data) // 32
        try:
            series = message_class("Series1" if symbols is None else "Series2").FromString(data)
        except self._not_protobuf:
            return refuse("malformed", "a series is not in remote write's form")
        tags, given = _labels(series, symbols), series.samples
        if not (metric := tags.pop("__name__", "")):
            return refuse("malformed", f"a series needs a name, and up to {MAX_TAGS} whole labels", len(given) or 1)
        refuse.work += len(tags) // 2 + len(metric) // 32
        if not self.wants(metric):
            refuse.receipt.taken += len(given)
            return None
        if series.histograms:
            refuse("not_a_number", f"{quote(metric)} is a histogram; see rules.metrics", len(series.histograms))
        refuse.work += len(given)
        samples, wrong = [], 0
        for sample in given:
            time, bits = sample.timestamp, sample.bits
            if not EARLIEST <= time <= LATEST:
                wrong += 1
            elif bits != _STALE:
                (value,) = _DOUBLE.unpack(_BITS.pack(bits))
                samples.append((time, value if value == value else math.nan))
        refuse.receipt.taken += len(given) - wrong
        if wrong:
            refuse("bad_time", f"{quote(metric)} has a timestamp out of range", wrong)
        return self.put_series(metric, tags, samples, refuse)

    def wait(self, tags: dict[str, str], samples: Samples, refuse: Patience) -> Samples:
        """A sensor's title may come in a later request, so one that has none waits a scrape for its name."""
        if len(self._first_times) > MAX_SERIES:
            self._first_times.clear()
        first = self._first_times.setdefault(self.place(tags), samples[0][0]) if samples else None
        later = [sample for sample in samples if sample[0] != first]
        if len(later) < len(samples):
            refuse.receipt.withheld["unnamed"] += len(samples) - len(later)
        return later


def _symbol(text: bytes) -> str:
    """No label is longer, and any number of series may refer to it."""
    return text[:MAX_LINE].decode(errors="replace")


def _labels(series: Any, symbols: list[str] | None) -> dict[str, str]:
    """Empty if they cannot be read."""
    if symbols is None:
        labels = series.labels
        return {label.name: label.value for label in labels} if len(labels) <= MAX_TAGS else {}
    references = series.labels_refs[: 2 * MAX_TAGS + 1]
    if len(references) % 2 or max(references, default=0) >= len(symbols):
        return {}
    texts = map(symbols.__getitem__, references)
    return dict(zip(texts, texts, strict=True))
