"""This module ends the alerts that no reading could clear, because their node, sensor, group or rule is gone."""

from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.nodes.registry import SEEN_STEP
from oddwatch.fleet.slurm_policy import BREAKER
from oddwatch.fleet.state import FleetState
from oddwatch.model.clock import Wait
from oddwatch.model.ending import DROPPED, UNWATCHED
from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import Finding, Key
from oddwatch_collectors.times import DAY_S, HOUR_S

# These timeouts are judgements. They trade an alert that lingers against an alert that ends while its fault remains.
_NO_DATA_TIMEOUT = Wait(HOUR_S, 12)
_LOST_SENSOR_TIMEOUT = Wait(DAY_S, 48)


class StaleAlerts:
    """`StaleAlerts` finds such alerts in one stream. Each `dismiss` method returns the events that it has caused."""

    def __init__(self, stream: FleetStream, state: FleetState, alerts: IncidentTracker) -> None:
        self._stream = stream
        self._state = state
        self._alerts = alerts

    def timeout(self, finding: Finding) -> Wait | None:
        """Return how long a finding stays open without the data to judge it, or None if it stays open indefinitely.

        A silent node keeps its findings until it is back or forgotten. A sensor that only this node has lost may be
        part of the fault, so its finding gets a longer timeout, unless the config has just changed.
        """
        registry, clock = self._state.registry, self._state.clock
        if finding.subject not in registry.entities:
            return _NO_DATA_TIMEOUT
        missed_step = registry.entity_last_seen[registry.entities[finding.subject], SEEN_STEP] < clock.count
        if missed_step or _silent_key(finding.subject) in self._alerts.conditions.active:
            return None
        columns = registry.columns.positions([*finding.sensors])
        last_steps = registry.sensor_last_seen[columns[columns >= 0], SEEN_STEP]
        read_elsewhere = (last_steps > clock.count - _NO_DATA_TIMEOUT.samples).all()
        if read_elsewhere and not self._state.coverage.changed_recently(clock):
            return _LOST_SENSOR_TIMEOUT
        return _NO_DATA_TIMEOUT

    def dismiss_nodes(self, time: int, nodes: set[str]) -> list[AlertEvent]:
        """End the findings of nodes that are about to be removed from the fleet."""
        return self._alerts.dismiss(time, self._alerts.keys_of(nodes), DROPPED)

    def dismiss_ephemeral(self, time: int) -> list[AlertEvent]:
        """End the `silent` findings of names that left before it was clear that names come and go in this stream."""
        keys = set(map(_silent_key, self._state.membership.ephemeral_names())) & self._alerts.conditions.active.keys()
        return self._alerts.dismiss(time, keys, DROPPED) if keys else []

    def dismiss_unwatched(self, time: int) -> list[AlertEvent]:
        """End the findings whose kind is switched off, or whose peer group or first sensor no longer exists."""
        groups, sensors = {None, *self._state.groups.members}, self._state.registry.columns
        unwatched = {
            key
            for key, condition in self._alerts.conditions.active.items()
            if (condition.finding.kind not in self._stream.detectors and key != BREAKER)
            or condition.finding.labels.get("group") not in groups
            or any(name not in sensors for name in condition.finding.sensors[:1])
        }
        return self._alerts.dismiss(time, unwatched, UNWATCHED)


def _silent_key(entity: str) -> Key:
    return "silent", entity, ""
