"""`Alert` is a firing alert as the router holds it.

Besides the latest event, an alert has its acknowledgement, its silences, and what each receiver has been sent.
"""

from typing import Any

import msgspec
from msgspec.structs import replace

from oddwatch.alerts.new_findings import Known, claims_of, findings_of, news_among, reportable, seen_by
from oddwatch.alerts.silences import Muted
from oddwatch.model.event import AlertEvent, Evidence
from oddwatch.store.migrate.firing_alerts import upgrade_alert
from oddwatch_collectors.times import format_time, parse_time

_MAX_LISTED_FINDINGS = 100
"""A status lists at most this many findings, which keeps it small. The API's route for one incident has more."""


class UnseenFindings(Exception):
    """The alert has gained a finding since the event that a person read before acting on the alert."""


class Acknowledgement(msgspec.Struct):
    """An acknowledgement records who has taken on an alert, with their comment and the time."""

    by: str
    comment: str
    time: str


class AdditionalAlert(msgspec.Struct):
    """This is a further alert in Alertmanager, for a finding that came after the incident's first notification."""

    finding: str
    """This is the id of the finding."""
    event: AlertEvent


class Alert(msgspec.Struct, dict=True):
    """`Alert` is one firing alert with its state of notification.

    Its JSON is the row in the `alerts` table. A row of an earlier release has only the first four fields.
    """

    event: AlertEvent
    acknowledged: Acknowledgement | None = None
    """This is the last acknowledgement, for as long as it covers any finding."""
    silenced_by: list[str] = []
    """These are the ids of the silences that mute any of the findings."""
    last_sent: dict[str, AlertEvent] = msgspec.field(default_factory=dict, name="told")
    """This maps the name of each receiver's queue to the last event that was put in the queue."""
    known: dict[str, Known] = {}
    """This maps the name of each receiver's queue to the claims that its notifications have made."""
    additions: dict[str, list[AdditionalAlert]] = {}
    """This maps the name of each Alertmanager's queue to the additional alerts that are firing there."""
    seen: Known | None = None
    """These are the claims that the person who acknowledged the alert has seen."""
    muted: Muted = {}
    """This maps each finding's id to its muted nodes and their silences. It is derived, and is not stored."""

    @classmethod
    def decode(cls, blob: bytes, started: int | None) -> "Alert":
        """Load a stored row. `started` is the start of the alert's incident, in milliseconds since the epoch."""
        alert = msgspec.json.decode(blob, type=cls)
        upgrade_alert(alert, started)
        return alert

    def encode(self) -> bytes:
        """Return the JSON to store, which leaves out `muted` and the peak's findings."""
        peak = self.event.peak.bare() if self.event.peak else None
        return msgspec.json.encode(replace(self, event=replace(self.event, peak=peak), muted={}))

    @property
    def findings(self) -> list[Evidence]:
        """Return all the findings of the latest event."""
        # The findings of an earlier release's event are derived from its text, which is done once for each event.
        event = self.event
        cache: dict[str, tuple[AlertEvent, list[Evidence]]] = vars(self)
        cached = cache.get("_findings")
        if cached is None or cached[0] is not event:
            cached = cache["_findings"] = event, findings_of(event)
        return cached[1]

    @property
    def shown(self) -> list[Evidence]:
        """Return the findings that the alert reports, which leaves out those that a fleet shift inhibits."""
        return reportable(self.findings)

    @property
    def paging(self) -> list[Evidence]:
        """Return the shown findings above info, or else all shown. They decide whether the whole alert is muted."""
        shown = self.shown
        return [finding for finding in shown if finding.severity != "info"] or shown

    def require_seen(self, seen: int | None) -> None:
        """Raise `UnseenFindings` if the alert pages for something that it had not reported by the time `seen`."""
        if seen is not None and seen < parse_time(self.event.time):
            unseen = news_among(self.shown, claims_of(seen_by(self.shown, seen)))
            if any(finding.severity != "info" or self.event.severity == "info" for finding in unseen):
                raise UnseenFindings

    def silences_of(self, finding: Evidence) -> list[str]:
        """Return the silences that between them mute a finding on all its nodes, or none if any node is not muted."""
        muted = self.muted.get(finding.id, {})
        return sorted(set(muted.values())) if len(muted) == len(finding.places) else []

    def unmuted(self) -> list[Evidence]:
        """Return the findings that are not muted, each with only its unmuted nodes."""
        unmuted = []
        for finding in self.findings:
            if not (muted := self.muted.get(finding.id)):
                unmuted.append(finding)
            elif places := {node: place for node, place in finding.places.items() if node not in muted}:
                unmuted.append(replace(finding, places=places))
        return unmuted

    def status(self) -> dict[str, Any]:
        """Return the fields that the API adds to the event.

        The alert counts as silenced, or as acknowledged, only if all its `paging` findings are.
        """
        findings = self.findings
        unseen = {finding.id for finding in news_among(findings, self.seen or {})}
        paging = self.paging
        silences = list(map(self.silences_of, paging))
        acknowledged = self.acknowledged if unseen.isdisjoint(finding.id for finding in paging) else None
        return {
            "acknowledged": msgspec.structs.asdict(acknowledged) if acknowledged else None,
            "silenced_by": sorted({name for names in silences for name in names}) if all(silences) else [],
            "peak": self.event.peak.record() if self.event.peak else None,
            "findings": [
                finding.record()
                | {
                    "since": format_time(finding.since),
                    "time": format_time(finding.time),
                    "held": bool(finding.held_by),
                    "silenced_by": self.silences_of(finding),
                    "acknowledged": finding.id not in unseen,
                }
                for finding in findings[:_MAX_LISTED_FINDINGS]
            ],
        }

    def record(self) -> dict[str, Any]:
        """Return the event and the status together, as the API shows an alert."""
        return self.event.record() | self.status()
