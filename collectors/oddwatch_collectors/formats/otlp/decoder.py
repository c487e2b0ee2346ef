"""Turn OTLP's data points into readings."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal

from oddwatch_collectors.collector import Message
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.extras import require
from oddwatch_collectors.formats.otlp import conventions, processors
from oddwatch_collectors.formats.otlp.points import Metric, Point
from oddwatch_collectors.formats.prometheus.semantics import LABELS, PRESETS, PrometheusDecoder, Samples
from oddwatch_collectors.formats.series.table import MAX_SERIES, MAX_TAGS, REFUSED
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.sensor_rules import matches
from oddwatch_collectors.times import LATEST
from oddwatch_collectors.units import Unit

_OBJECT = re.compile(rb"\s*\{")
_KEPT_AS_COUNTS = re.compile(r".*_total|DCGM_.*|(amd_)?(gpu|pcie)_.*")
"""The counters that rules.counters or the GPUs' detectors expect as they are."""

Way = Literal["unwanted", "titled", "scraped", "processors", "plain"]


class OtlpDecoder(PrometheusDecoder):
    """A name without dots is taken for Prometheus's, which a Collector forwards, and is read as in remote write."""

    def __init__(self, rules: Rules) -> None:
        require("otlp")
        super().__init__(rules)
        self._way = lru_cache(4096)(self._choose_way)
        self._tagger, self._processors = conventions.Tagger(rules), processors.Processors()
        self._counts: dict[int, tuple[int, int, float]] = {}
        """The start, time and value of each counter's last point."""
        self._states: dict[object, str] = {}
        self._first_times: dict[tuple[str | None, ...], int] = {}
        self._used = 0
        """Points that were no junk, though they gave no reading of their own."""

    def kept(self) -> int:
        return super().kept() + self._used

    def read(self, message: Message, refuse: WorkBudget) -> None:
        if not self.known:
            # The series have been numbered anew.
            self._counts, self._states, self._processors = {}, {}, processors.Processors()
        refuse.begin(len(message.payload))
        for point in _points(message.payload, refuse):
            metric, time = point.metric, point.time // 1_000_000 or message.arrived
            if not metric.name:
                refuse("malformed", "a metric has no name")
            elif (way := self._way(metric)) == "unwanted" or (point.value is None and metric.kind != "distribution"):
                # A point with no value says that its series has ended, so its node is not heard by it.
                refuse.report.accepted += 1
                self._used += bool(point.resource)
            elif point.value is None:
                refuse("not_a_number", f"{quote(metric.name)} is a histogram or a summary; see rules.metrics")
            elif not 0 <= time <= LATEST:
                refuse("bad_time", f"{quote(metric.name)} has a timestamp out of range")
            elif len(point.attributes) > MAX_TAGS:
                refuse("too_large", f"{quote(metric.name)} has over {MAX_TAGS} attributes")
            else:
                refuse.report.accepted += 1
                self._take(point, way, time, point.value, refuse)
        self.put_untitled(refuse)
        for sample in self._processors.shares():
            self.put(*sample)

    def wait(self, tags: dict[str, str], samples: Samples, refuse: WorkBudget) -> Samples:
        """A Collector may cut a scrape in two, so a hwmon sensor with no title waits one for its name."""
        self._first_times = self._first_times if len(self._first_times) < MAX_SERIES else {}
        if self._first_times.setdefault(self.place(tags), samples[0][0]) != samples[0][0]:
            return samples
        refuse.report.withheld["unnamed"] += 1
        return []

    def _choose_way(self, metric: Metric) -> Way:
        name, asked = metric.name, self.table.rules.metrics
        wanted = self.wants(conventions.plain(name))
        if conventions.is_limit(name) or not (
            wanted and not conventions.is_routine(name) if asked is None else wanted or matches(name, asked)
        ):
            return "unwanted"
        if name == LABELS or name in PRESETS["hwmon"]:
            return "titled"
        if name in processors.METRICS:
            return "processors"
        as_it_is = metric.kind == "level" or (metric.kind == "total" and _KEPT_AS_COUNTS.fullmatch(name))
        return "scraped" if as_it_is and "." not in name else "plain"

    def _take(self, point: Point, way: Way, time: int, value: float, refuse: WorkBudget) -> None:
        key, metric = point[:3], point.metric
        if (number := self.known.get(key)) is None:
            refuse.work += 10 + len(point.resource) + len(metric.name) // 16
            tags = self._tagger.tags(point.resource, point.attributes, scraped="." not in metric.name)
            if way == "titled":
                return self.put_series(metric.name, tags, [(time, value)], refuse)
            if (number := self.learn(key, self._number(metric, way, tags, time, refuse))) == REFUSED:
                refuse.report.accepted -= 1
            elif way == "processors":
                self._states[key] = processors.state_of(tags)
        if number < 0:
            return None
        if way == "processors":
            self._used += 1
            return self._processors.add(number, metric.kind, self._states[key], time, value)
        if way == "plain" and metric.kind != "level":
            value = self._rate(number, point, time, value)
        return self.put(number, time, value)

    def _number(self, metric: Metric, way: Way, tags: dict[str, str], time: int, refuse: WorkBudget) -> int:
        rules, unit = self.table.rules, conventions.unit_of(metric.name, metric.unit)
        if way == "scraped":
            # Prometheus's names say their own units, and a ratio stays one as it does in remote write.
            return self.name(metric.name, tags, time, refuse, None if unit == conventions.PERCENT else unit)
        if way == "processors":
            own = {key: text for key, text in tags.items() if key in (*rules.entity, *rules.labels)}
            if (number := self.known.get(key := (processors.SENSOR, *own.items()))) is None:
                number = self.learn(key, self.table.add(processors.SENSOR, own, time, refuse, conventions.PERCENT))
            return number
        name, rest = conventions.sensor_of(metric.name.removesuffix("_total"), unit, tags)
        if metric.kind != "level":
            name += "_rate"
            unit = unit and Unit("W" if unit.symbol == "J" else f"{unit.symbol}/s", unit.factor)
        named = tags | {"metric": conventions.plain(metric.name)} if rules.sensor else rest
        return self.table.add(name, named, time, refuse, unit)

    def _rate(self, number: int, point: Point, time: int, value: float) -> float:
        """Per second. There is none at a total's first point, at a point that comes again, or across a reset."""
        start, last = point.start // 1_000_000, self._counts.get(number)
        if last is None or time > last[1]:
            self._counts[number] = start, time, value
        if point.metric.kind == "delta":
            since = start or (last[1] if last else time)
        elif last and value >= last[2] and (start <= last[1] or start == time):
            # A sender that does not know when a count began may give each point's own time as its start.
            since, value = last[1], value - last[2]
        else:
            since = time
        return value / (time - since) * 1000 if time > since else math.nan


def _points(payload: bytes, refuse: WorkBudget) -> Iterator[Point]:
    # Imported here, since the first needs the extra, and commands that read no OTLP need neither.
    from oddwatch_collectors.formats.otlp import binary, text

    if _OBJECT.match(payload):
        try:
            return text.points(text.parse(payload), refuse)
        except ValueError as error:
            # In protobuf, a first resource of 123 bytes starts with a newline and a brace.
            if not payload.startswith(b"\n{"):
                refuse("malformed", f"not an OTLP request in JSON: {quote(error, 120)}")
                return iter(())
    return binary.points(payload, refuse)
