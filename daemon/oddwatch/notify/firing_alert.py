"""A firing alert as the daemon holds it: its state, what people have said about it, and who has been told what."""

from typing import Any

import msgspec
from msgspec.structs import replace

from oddwatch.alerts.new_findings import Known, claims_of, findings_of, news_among, seen_by, told_of
from oddwatch.alerts.silences import Muted
from oddwatch.model.event import AlertEvent, Evidence
from oddwatch_collectors.times import format_time, parse_time

_MAX_LISTED = 100
"""A status lists so many findings. The incident's own route has more."""


class UnseenNews(Exception):
    """The alert has said something new since the event that a person has read."""


class Acknowledgement(msgspec.Struct):
    by: str
    comment: str
    time: str


class Addition(msgspec.Struct):
    """A further alert in Alertmanager, for a finding that came after the first notice."""

    finding: str
    event: AlertEvent


class Alert(msgspec.Struct):
    """Its JSON is the row in the `alerts` table. A row of an earlier release has only the first four fields."""

    event: AlertEvent
    acknowledged: Acknowledgement | None = None
    """The last acknowledgement, for as long as it covers any finding."""
    silenced_by: list[str] = []
    """The silences that mute any of its findings."""
    told: dict[str, AlertEvent] = {}
    """By lane: the last event queued for it."""
    known: dict[str, Known] = {}
    """By lane: what its notices have said."""
    additions: dict[str, list[Addition]] = {}
    """By lane, for those that lead to Alertmanager."""
    seen: Known | None = None
    """What the person who acknowledged it has seen."""
    muted: Muted = {}
    """This is worked out from the silences, and is not stored."""

    @classmethod
    def decode(cls, blob: bytes) -> "Alert":
        alert = msgspec.json.decode(blob, type=cls)
        for lane in alert.told.keys() - alert.known.keys():
            alert.known[lane] = claims_of(findings_of(alert.told[lane]))
        if alert.acknowledged and alert.seen is None:
            alert.seen = claims_of(alert.findings)
        return alert

    def encode(self) -> bytes:
        peak = self.event.peak and self.event.peak.bare()
        return msgspec.json.encode(replace(self, event=replace(self.event, peak=peak), muted={}))

    @property
    def findings(self) -> list[Evidence]:
        return findings_of(self.event)

    @property
    def shown(self) -> list[Evidence]:
        """The findings that the alert itself tells of."""
        return told_of(self.findings)

    def require_seen(self, seen: int | None) -> None:
        """Raise UnseenNews if the alert pages for something that its event of the time `seen` did not tell."""
        if seen is not None and seen < parse_time(self.event.time):
            unseen = news_among(self.shown, claims_of(seen_by(self.shown, seen)))
            if any(finding.severity != "info" or self.event.severity == "info" for finding in unseen):
                raise UnseenNews

    def silences_of(self, finding: Evidence) -> list[str]:
        """Return the silences that between them mute a finding on all its nodes. If a node is left, there are none."""
        muted = self.muted.get(finding.id, {})
        return sorted(set(muted.values())) if len(muted) == len(finding.places) else []

    def audible(self) -> list[Evidence]:
        """Return the findings that are not muted, each with only the nodes on which it is not."""
        audible = []
        for finding in self.findings:
            if not (muted := self.muted.get(finding.id)):
                audible.append(finding)
            elif places := {node: place for node, place in finding.places.items() if node not in muted}:
                audible.append(replace(finding, places=places))
        return audible

    def status(self) -> dict[str, Any]:
        """Return what the API adds to the event. The alert is silenced, or acknowledged, if all that pages in it is."""
        findings = self.findings
        unseen = {finding.id for finding in news_among(findings, self.seen or {})}
        paging = [finding for finding in self.shown if finding.severity != "info"] or self.shown
        silences = list(map(self.silences_of, paging))
        acknowledged = self.acknowledged if unseen.isdisjoint(finding.id for finding in paging) else None
        return {
            "acknowledged": acknowledged and msgspec.structs.asdict(acknowledged),
            "silenced_by": sorted({name for names in silences for name in names}) if all(silences) else [],
            "peak": self.event.peak and self.event.peak.record(),
            "findings": [
                finding.record()
                | {
                    "since": format_time(finding.since),
                    "time": format_time(finding.time),
                    "held": bool(finding.held_by),
                }
                | {"silenced_by": self.silences_of(finding), "acknowledged": finding.id not in unseen}
                for finding in findings[:_MAX_LISTED]
            ],
        }

    def record(self) -> dict[str, Any]:
        return self.event.record() | self.status()
