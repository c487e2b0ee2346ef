"""This module decides which of Prometheus's metrics are read, and what their sensors and units are called.

The decoders of the text format, query replies, remote write and OTLP share these decisions through `PrometheusDecoder`.
"""

import re
from functools import lru_cache

from oddwatch_collectors.batch import is_name
from oddwatch_collectors.collector import Refuse
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.formats.series.table import IGNORED, MAX_SERIES, REFUSED
from oddwatch_collectors.formats.tagged import TaggedDecoder
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.sensor_rules import matches
from oddwatch_collectors.units import Unit

TITLE_METRIC = "node_hwmon_sensor_label"
"""node_exporter gives a hwmon sensor's title, such as `Package id 0`, in the `label` tag of this metric."""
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
"""These are the hardware metrics of node_exporter and of ipmi_exporter, with their units."""
HARDWARE_UNITS = PRESETS["hwmon"] | PRESETS["ipmi"]
_LEFT_OUT = re.compile(
    r"(node|ipmi|go|process|python|prometheus|promhttp|scrape|net_conntrack|alertmanager|oddwatch)_.*"
    r"|up|ALERTS.*|(amd_)?gpu_nodes_total|.*_(bucket|created|info)"
)
"""These metrics are left out unless `rules.metrics` asks for them, since a server may forward thousands."""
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
"""Each sample is a time in milliseconds since the epoch, and a value."""


class PrometheusDecoder(TaggedDecoder):
    """`PrometheusDecoder` is the base class of the decoders whose series have Prometheus's names and labels.

    A hwmon sensor is named by its title, which comes in a separate series. The samples of a sensor that has no title
    yet are therefore held until the end of their message.
    """

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self.wants = lru_cache(4096)(self._wants)
        self._titles: dict[tuple[str | None, ...], str] = {}
        self._untitled: list[tuple[str, dict[str, str], Samples]] = []
        self._waiting = 0
        """This many samples have been read but not yet put. They count towards the work budget all the same."""

    def _wants(self, metric: str) -> bool:
        wanted = self.table.rules.metrics
        if wanted is not None:
            return metric == TITLE_METRIC or matches(metric, wanted)
        return metric == TITLE_METRIC or metric in HARDWARE_UNITS or not _LEFT_OUT.fullmatch(metric)

    @staticmethod
    def hwmon_key(tags: dict[str, str]) -> tuple[str | None, ...]:
        """Return what identifies a hwmon sensor, both in its readings and in the series that holds its title."""
        return tuple(map(tags.get, ("instance", "chip", "sensor")))

    def _note_title(self, tags: dict[str, str]) -> None:
        if len(self._titles) > MAX_SERIES:
            self._titles.clear()
        self._titles[self.hwmon_key(tags)] = tags.get("label", "")

    def name(self, metric: str, tags: dict[str, str], time: int, refuse: Refuse, stated: Unit | None = None) -> int:
        """Add a series to the table, and return its number, IGNORED or REFUSED.

        The unit `stated` applies only if the metric's name implies none.
        """
        if not self.wants(metric):
            return IGNORED
        unit = HARDWARE_UNITS.get(metric)
        tags = tags.copy()
        tags.pop("job", None)
        if metric in PRESETS["hwmon"]:
            title = self._titles.get(self.hwmon_key(tags)) or tags.get("sensor", "")
            name = f"{tags.pop('chip', '').removeprefix('platform_')}_{title}"
            if "average" in metric:
                name += "_average"
        elif unit:
            name = tags.get("name") or "power"
        else:
            symbol = _SUFFIX_UNITS.get(metric.removesuffix("_total").rpartition("_")[2])
            name = metric
            unit = Unit(symbol) if symbol else stated
        if self.table.rules.sensor:
            tags["metric"] = metric
        return self.table.add(name, tags, time, refuse, unit)

    @staticmethod
    def can_be_template(metric: str) -> bool:
        """Return whether a metric's series are named alike on every node. hwmon's series take their titles from the
        node.
        """
        return metric not in PRESETS["hwmon"]

    def put_series(self, metric: str, tags: dict[str, str], samples: Samples, refuse: WorkBudget) -> None:
        """Keep the samples of one series, or hold them if the sensor lacks its title.

        Of a title series, note the title.
        """
        if metric == TITLE_METRIC:
            self._note_title(tags)
        elif self.lacks_title(metric, tags) and self._names_node(tags):
            self._untitled.append((metric, tags, samples))
            self._waiting += len(samples)
        else:
            self._put(metric, tags, samples, refuse)

    def lacks_title(self, metric: str, tags: dict[str, str]) -> bool:
        """Return whether the series is of a hwmon sensor whose title has not been seen."""
        return metric in PRESETS["hwmon"] and self.hwmon_key(tags) not in self._titles

    def put_untitled(self, refuse: WorkBudget) -> None:
        """Keep the samples that were held. Call this at a message's end, since titles may follow their readings."""
        untitled = self._untitled
        self._untitled = []
        self._waiting = 0
        for metric, tags, samples in untitled:
            titled = self.hwmon_key(tags) in self._titles
            self._put(metric, tags, samples if titled else self.keep_untitled(tags, samples, refuse), refuse)

    def keep_untitled(self, tags: dict[str, str], samples: Samples, refuse: WorkBudget) -> Samples:
        """Return the samples to keep under the bare name of a sensor that still has no title.

        By default, all are kept.
        """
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
