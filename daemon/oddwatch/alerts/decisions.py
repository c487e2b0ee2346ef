"""This module keeps the decisions by which people accept findings as normal or mark them as repaired.

A kept decision can be listed and undone.
"""

import hashlib
from typing import Any, Literal

import msgspec

from oddwatch.alerts.conditions import Condition
from oddwatch.alerts.event_text import unique
from oddwatch.alerts.incident import Incident
from oddwatch.model.ending import Ending
from oddwatch.model.finding import Finding
from oddwatch.model.stored import stored
from oddwatch_collectors.times import format_time

MAX_KEPT = {"accepted": 1000, "repaired": 100}
"""A stream keeps this many of the latest decisions of each outcome. Older ones stay in force, but cannot be undone."""


@stored("decision", "id ending incident conditions watched=observed_seconds")
class Decision(msgspec.Struct, frozen=True):
    """A `Decision` is one acceptance or repair, with all that is needed to undo it."""

    id: str
    ending: Ending
    """The ending says what was decided, by whom, and why."""
    incident: Incident
    """This is the incident as it was before the decision."""
    conditions: list[Condition]
    """These are the conditions that the decision ended."""
    observed_seconds: float
    """This is when the decision was made, on the clock of the stream's conditions."""

    @property
    def findings(self) -> list[Finding]:
        return [condition.finding for condition in self.conditions]

    def record(self, stream: str) -> dict[str, Any]:
        """Return the decision as the API lists it."""
        findings = self.findings
        return {
            "id": self.id,
            "stream": stream,
            "incident": self.incident.id,
            "time": format_time(self.ending.recorded or 0),
            "by": self.ending.by,
            "comment": self.ending.comment,
            "entities": unique(entity for finding in findings for entity in finding.entities),
            "nodes": unique(node for finding in findings for node in (*finding.entities, *finding.nodes)),
            "sensors": unique(sensor for finding in findings for sensor in finding.sensors),
            "rules": unique(finding.rule for finding in findings),
            "summary": findings[0].summary,
        }


@stored("decisions", "by_id count")
class Decisions:
    """`Decisions` holds a stream's latest decisions by id."""

    def __init__(self) -> None:
        self.by_id: dict[str, Decision] = {}
        self.count = 0

    def add(self, ending: Ending, incident: Incident, conditions: list[Condition], observed_seconds: float) -> Decision:
        """Record and return a new decision, and forget the oldest of its outcome if there are too many."""
        self.count += 1
        name = hashlib.sha256(f"{incident.id} {self.count}".encode()).hexdigest()[:12]
        decision = self.by_id[name] = Decision(name, ending, incident, conditions, observed_seconds)
        alike = [other for other in self.by_id.values() if other.ending.outcome == ending.outcome]
        for old in alike[: -MAX_KEPT[ending.outcome]]:
            del self.by_id[old.id]
        return decision

    def having(self, outcome: Literal["accepted", "repaired"]) -> list[Decision]:
        """Return the decisions with this outcome, oldest first. Other threads may call this."""
        return [decision for decision in list(self.by_id.values()) if decision.ending.outcome == outcome]
