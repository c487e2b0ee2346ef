"""What the config covers, so that what a new config leaves out is let go, and its alerts end."""

import hashlib
from functools import lru_cache

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.nodes.hostnames import HostnameIndex
from oddwatch.fleet.nodes.registry import NodeRegistry
from oddwatch.fleet.sensors.percent_fans import PERCENT_SUFFIX
from oddwatch.model.clock import Clock, Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.relabel import Relabeler, Rules, matches
from oddwatch_collectors.times import DAY_S, MINUTE_S
from oddwatch_collectors.transports.http.poller import Poller
from oddwatch_scoring.arrays import Mask

_PROBATION = Wait(30 * MINUTE_S, 6)
"""Long enough for `silent` to page once, since a mistake in the config looks just the same."""


@stored("scope", "sources targets inventory doubted since")
class ConfigCoverage:
    def __init__(self, stream: FleetStream, layout: NodeRegistry) -> None:
        self._stream, self._layout = stream, layout
        rules = [stream.rules, *filter(None, (getattr(collector, "rules", None) for collector in stream.collector))]
        self._refiners = [(own, Relabeler(own)) for own in rules]
        self._wants = lru_cache(maxsize=4096)(self._is_wanted)
        self.sources, self.targets, self.inventory = self._configured()
        self.doubted: list[str] = []
        """Entities that reported until their sources were changed, and have not since."""
        self.since = 0.0, 0

    def wants(self, sensor: str) -> bool:
        return self._wants(sensor)

    def resume(self, clock: Clock) -> tuple[Mask, Mask]:
        """The entities and sensors that the present config has taken out."""
        layout, before = self._layout, (self.sources, self.targets, self.inventory)
        self.sources, self.targets, self.inventory = self._configured()
        reporting = layout.last_heard[:, 1] == clock.count
        if before[0] != self.sources:
            names = {name for name, heard in zip(layout.entities.names, reporting, strict=True) if heard}
            # The step that was open at the change has readings from before it.
            self.doubted, self.since = sorted(names | {*self.doubted}), (clock.watched, clock.count + 1)
        untargeted, unlisted = self._struck(before[1], self.targets), self._struck(before[2], self.inventory)
        wanted = [self.wants(name) or self.wants(name.removesuffix(PERCENT_SUFFIX)) for name in layout.columns.names]
        return untargeted | (unlisted & ~reporting), ~np.array(wanted, bool)

    def is_new(self, clock: Clock) -> bool:
        return self.since[1] > 0 and clock.watched - self.since[0] < DAY_S

    def departed(self, clock: Clock) -> Mask:
        """Those that have not been heard since their sources were changed, once that is long ago."""
        layout = self._layout
        if not (self.doubted and _PROBATION.is_over(clock.watched - self.since[0], clock.count - self.since[1])):
            return np.zeros(len(layout.entities), bool)
        doubted, self.doubted = {*self.doubted}, []
        departed: Mask = layout.mask(doubted) & (layout.last_heard[:, 1] <= self.since[1])
        return departed

    def _struck(self, before: list[str], now: list[str]) -> Mask:
        """The entities that have left a list, and are not just spelled otherwise in it."""
        names = self._layout.entities.names if before != now else []
        return self._layout.mask(HostnameIndex(before).entries(names).keys() - HostnameIndex(now).entries(names).keys())

    def _configured(self) -> tuple[str, list[str], list[str]]:
        stream, inventory = self._stream, sorted(self._layout.topology.inventory)
        settings = [part.model_dump_json(exclude_defaults=True) for part in (stream.rules, *stream.collector)]
        targets = {name for one in stream.collector if isinstance(one, Poller) for name in one.addresses()}
        return hashlib.sha256(repr((settings, inventory)).encode()).hexdigest(), sorted(targets), inventory

    def _is_wanted(self, sensor: str) -> bool:
        chosen = not self._stream.sensors or matches(sensor, self._stream.sensors)
        return chosen and any(_may_give(rules, refiner, sensor) for rules, refiner in self._refiners)


def _may_give(rules: Rules, refiner: Relabeler, sensor: str) -> bool:
    """Rules go by a sensor's name at its source, which a renamed one or a counter's rate has lost."""
    return refiner.new_name(sensor) is not None or sensor in rules.rename.values() or sensor.endswith("_rate")
