"""This module gathers alert events into incidents by their id, and picks the gravest ones for a report."""

from dataclasses import dataclass, field

from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import RANK
from oddwatch_collectors.times import parse_time

MOST_INCIDENTS = 40
FIRST_EVENTS, _LAST_EVENTS = 4, 4


@dataclass(slots=True)
class Timeline:
    """`Timeline` holds one incident's first four and last four events that are not quiet, and its worst event."""

    worst: AlertEvent
    events: list[AlertEvent] = field(default_factory=list)
    skipped: int = 0
    """This counts the events that were removed from the middle of `events`."""

    def add(self, event: AlertEvent) -> None:
        if event.peak:
            self.worst = event.peak
        elif event.state == "firing" and _gravity(event) > _gravity(self.worst):
            self.worst = event
        if not event.quiet:
            self.events.append(event)
        if len(self.events) > FIRST_EVENTS + _LAST_EVENTS:
            del self.events[FIRST_EVENTS]
            self.skipped += 1

    @property
    def start(self) -> int:
        """Return when the incident first fired, in milliseconds since the epoch."""
        return parse_time(self.events[0].started or self.events[0].time)

    @property
    def first_sign(self) -> int:
        return parse_time(self.events[0].since)

    @property
    def end(self) -> int | None:
        return parse_time(self.events[-1].time) if self.events[-1].state == "resolved" else None

    def weight(self) -> tuple[int, ...]:
        """Return the key that sorts incidents, with the gravest last."""
        severity, entities = _gravity(self.worst)
        return severity, self.worst.kind == "fleet_shift", self.end is None, entities, (self.end or 0) - self.start


class Incidents:
    """`Incidents` holds every firing incident, and only as many ended ones as a report shows."""

    def __init__(self, most: int = MOST_INCIDENTS) -> None:
        self._most = most
        self._firing: dict[str, Timeline] = {}
        self._ended: dict[str, Timeline] = {}
        self.total = 0

    def add(self, event: AlertEvent) -> None:
        timeline = self._firing.pop(event.id, None) or self._ended.pop(event.id, None)
        if timeline is None:
            timeline = Timeline(event)
            self.total += 1
        timeline.add(event)
        if event.state == "firing":
            self._firing[event.id] = timeline
        else:
            self._ended[event.id] = timeline
        if len(self._ended) > self._most:
            del self._ended[min(self._ended, key=lambda key: self._ended[key].weight())]

    def gravest(self) -> list[Timeline]:
        """Return as many incidents as a report shows, with the highest severity first.

        Ties go to fleet shifts, then to incidents that are still firing, then to those with the most entities, and then
        to the longest.
        """
        return sorted((self._firing | self._ended).values(), key=Timeline.weight, reverse=True)[: self._most]


def _gravity(event: AlertEvent) -> tuple[int, int]:
    return RANK[event.severity], len(event.entities)
