"""What Prometheus's metrics mean, and the replies of its query API."""

import re
from functools import lru_cache
from typing import Any

from oddwatch_collectors.batch import is_name
from oddwatch_collectors.collector import Message, Refuse
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.formats.json_stream import objects
from oddwatch_collectors.formats.prompb import message_class
from oddwatch_collectors.formats.series.table import IGNORED, MAX_SERIES, REFUSED, TaggedDecoder
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.sensor_rules import matches
from oddwatch_collectors.times import from_epoch
from oddwatch_collectors.units import Unit

LABELS = "node_hwmon_sensor_label"
PRESETS = {
    "hwmon": {
        "node_hwmon_temp_celsius": Unit("°C"),
        "node_hwmon_fan_rpm": Unit("RPM"),
        "node_hwmon_power_watt": Unit("W"),
        "node_hwmon_power_average_watt": Unit("W"),
    },
    "ipmi": {
        "ipmi_temperature_celsius": Unit("°C"),
        "ipmi_fan_speed_rpm": Unit("RPM"),
        "ipmi_fan_speed_ratio": Unit("%", 100),
        "ipmi_power_watts": Unit("W"),
        "ipmi_dcmi_power_consumption_watts": Unit("W"),
    },
}
HARDWARE = PRESETS["hwmon"] | PRESETS["ipmi"]
_HOUSEKEEPING = re.compile(
    r"(node|ipmi|go|process|python|prometheus|promhttp|scrape|net_conntrack|alertmanager|oddwatch)_.*|up|ALERTS.*|(amd_)?gpu_nodes_total|.*_(bucket|created|info)"
)
"""Left out unless rules.metrics asks for them, since a server that forwards everything sends thousands."""
_SUFFIX_UNITS = {
    "celsius": "°C",
    "rpm": "RPM",
    "watts": "W",
    "volts": "V",
    "amperes": "A",
    "joules": "J",
    "percent": "%",
}

Samples = list[tuple[int, float]]


def write_request() -> Any:
    """The class of a remote write 1.0 request, for making one."""
    return message_class("WriteRequest")


class PrometheusDecoder(TaggedDecoder):
    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self.wants = lru_cache(4096)(self._wants)
        self._titles: dict[tuple[str | None, ...], str] = {}
        self._untitled: list[tuple[str, dict[str, str], Samples]] = []
        self._waiting = 0

    def _wants(self, metric: str) -> bool:
        wanted = self.table.rules.metrics
        if wanted is not None:
            return metric == LABELS or matches(metric, wanted)
        return metric == LABELS or metric in HARDWARE or not _HOUSEKEEPING.fullmatch(metric)

    @staticmethod
    def place(tags: dict[str, str]) -> tuple[str | None, ...]:
        return tuple(map(tags.get, ("instance", "chip", "sensor")))

    def _note_title(self, tags: dict[str, str]) -> None:
        if len(self._titles) > MAX_SERIES:
            self._titles.clear()
        self._titles[self.place(tags)] = tags.get("label", "")

    def name(self, metric: str, tags: dict[str, str], time: int, refuse: Refuse, stated: Unit | None = None) -> int:
        if not self.wants(metric):
            return IGNORED
        unit, tags = HARDWARE.get(metric), tags.copy()
        tags.pop("job", None)
        if metric in PRESETS["hwmon"]:
            title = self._titles.get(self.place(tags)) or tags.get("sensor", "")
            name = f"{tags.pop('chip', '').removeprefix('platform_')}_{title}" + "_average" * ("average" in metric)
        elif unit:
            name = tags.get("name") or "power"
        else:
            symbol = _SUFFIX_UNITS.get(metric.removesuffix("_total").rpartition("_")[2])
            name, unit = metric, Unit(symbol) if symbol else stated
        return self.table.add(name, tags | {"metric": metric} if self.table.rules.sensor else tags, time, refuse, unit)

    @staticmethod
    def is_model(metric: str) -> bool:
        """Whether its series are named alike on every node. hwmon's take their titles from the node."""
        return metric not in PRESETS["hwmon"]

    def put_series(self, metric: str, tags: dict[str, str], samples: Samples, refuse: WorkBudget) -> None:
        if metric == LABELS:
            self._note_title(tags)
        elif self.lacks_title(metric, tags) and self._names_node(tags):
            self._untitled.append((metric, tags, samples))
            self._waiting += len(samples)
        else:
            self._put(metric, tags, samples, refuse)

    def lacks_title(self, metric: str, tags: dict[str, str]) -> bool:
        return metric in PRESETS["hwmon"] and self.place(tags) not in self._titles

    def put_untitled(self, refuse: WorkBudget) -> None:
        """At a message's end, since the titles of hwmon's sensors may follow their readings."""
        untitled, self._untitled, self._waiting = self._untitled, [], 0
        for metric, tags, samples in untitled:
            titled = self.place(tags) in self._titles
            self._put(metric, tags, samples if titled else self.wait(tags, samples, refuse), refuse)

    def wait(self, tags: dict[str, str], samples: Samples, refuse: WorkBudget) -> Samples:
        """Those samples of a sensor with no title that are kept under its bare name."""
        return samples

    def kept(self) -> int:
        return super().kept() + self._waiting

    def _names_node(self, tags: dict[str, str]) -> bool:
        return is_name(next(filter(None, map(tags.get, self.table.rules.entity)), ""))

    def _put(self, metric: str, tags: dict[str, str], samples: Samples, refuse: WorkBudget) -> None:
        key = metric, *tags.items()
        if (number := self.known.get(key)) is None:
            if not samples:
                return
            refuse.work += (len(metric) + sum(map(len, tags.values()))) // 64
            number = self.learn(key, self.name(metric, tags, samples[0][0], refuse))
            if number == REFUSED:
                refuse(*refuse.last, len(samples) - 1)
                refuse.report.accepted -= len(samples)
        for time, value in samples:
            self.put(number, time, value)


class QueryDecoder(PrometheusDecoder):
    """The reply to `/api/v1/query` or `/api/v1/query_range`. A result with no name is called `value`."""

    def read(self, message: Message, refuse: WorkBudget) -> None:
        for result in objects(message.payload, refuse, within=("data", "result")):
            try:
                tags = {str(key): str(text) for key, text in result["metric"].items()}
                pairs = result["values"] if "values" in result else [result["value"]]
                samples = [(from_epoch(time), float(value)) for time, value in pairs]
            except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
                refuse("malformed", "not a vector or matrix from Prometheus's query API")
                continue
            self.put_series(tags.pop("__name__", "value"), tags, samples, refuse)
        self.put_untitled(refuse)
