"""Decide what each receiver must be told of an alert.

A receiver sees the findings that fit its route and that no silence mutes. It gets a notice when one of those is news
to it, when what it was told has shrunk or eased, and when that has ended. A notice tells of those findings alone.
"""

from msgspec.structs import replace

from oddwatch.alerts.event_text import describe, resolution
from oddwatch.alerts.new_findings import claims_of, merged, news_among, still_true, told_of
from oddwatch.config.notifiers import Notifier
from oddwatch.model.event import AlertEvent, EndedFinding, Evidence
from oddwatch.model.finding import RANK
from oddwatch.notify.firing_alert import Addition, Alert
from oddwatch.notify.receiver import Notification

_MAX_ADDITIONS = 32
"""The further alerts that one incident may have in Alertmanager. An older one is left to time out there."""


def notifications_for(alert: Alert, routes: dict[str, Notifier], *, held: bool) -> list[tuple[str, Notification]]:
    """Return the notices that are due, each with its lane, and note in the alert that they have been queued.

    While the alert's stream is `held`, only endings are due.
    """
    if alert.event.state == "resolved":
        return [(lane, notice) for lane in list(alert.told) for notice in _end(alert, lane, alert.event.bare())]
    findings, audible = alert.findings, alert.audible()
    alert.seen = (alert.seen and still_true(alert.seen, findings)) or None
    alert.acknowledged = alert.acknowledged if alert.seen else None
    for lane, known in alert.known.items():
        alert.known[lane] = still_true(known, findings)
    return [
        (lane, notice)
        for lane, notifier in routes.items()
        for notice in _Lane(alert, lane, notifier, findings, audible).notices(held=held)
    ]


class _Lane:
    """One receiver's view of one firing alert."""

    def __init__(
        self, alert: Alert, lane: str, notifier: Notifier, findings: list[Evidence], audible: list[Evidence]
    ) -> None:
        self._alert, self._lane, self._repeats, self._findings = alert, lane, notifier.repeats, findings
        self._event, self._told = alert.event, alert.told.get(lane)
        self._routed = [finding for finding in findings if notifier.wants(alert.event.stream, finding)]
        wanted = [finding for finding in audible if notifier.wants(alert.event.stream, finding)]
        ids = {finding.id for finding in wanted}
        # A shift explains what it holds back only to a receiver that is told of the shift. A limit is news even so.
        self._shown = [finding for finding in wanted if finding.held_by not in ids or finding.rule == "limit"]

    def notices(self, *, held: bool) -> list[Notification]:
        alert, told = self._alert, self._told
        if not self._shown:
            return self._withdraw(told) if told else []
        if self._repeats and told:
            # What is silenced ends in Alertmanager, so it must be sent there anew when the silence ends.
            alert.known[self._lane] = still_true(alert.known[self._lane], self._shown)
        known = alert.known.get(self._lane, {})
        new = news_among(self._shown, merged(known, alert.seen or {}))
        notices = self._end_additions()
        if held or not (new or (told and self._has_changed(told))):
            return notices
        view = alert.told[self._lane] = self._view(new if told else [])
        alert.known[self._lane] = merged(known, claims_of(self._shown))
        notices.append(Notification(view, told.severity if told else None))
        if self._repeats and new and told and told.severity == view.severity:
            notices.append(self._add(view, new[0]))
        return notices

    def _has_changed(self, told: AlertEvent) -> bool:
        """Return whether there is a change to send that is not a new fault. An acknowledgement stops these."""
        if self._alert.seen:
            return False
        # A silence is no change of the incident, but Alertmanager must stop paging for what it mutes.
        remaining = self._shown if self._repeats else self._routed
        eased = max(RANK[finding.severity] for finding in remaining) < RANK[told.severity]
        shrunk = not {finding.entity for finding in remaining}.issuperset(told.entities)
        return eased or shrunk or not set(self._event.notes) <= set(told.details)

    def _view(self, new: list[Evidence]) -> AlertEvent:
        """Return the event as it tells of this receiver's findings alone."""
        event, told, shown = self._event, self._told, self._shown
        whole = shown == told_of(self._findings)
        if not event.rules or (whole and (not new or new[0].summary in event.summary)):
            view = event.bare()
        else:
            view = describe(event.bare() if whole else _as_opened_by(event.bare(), shown), shown, new)
        # Alertmanager knows an alert by its kind and labels.
        return replace(view, kind=told.kind, labels=told.labels) if told else view

    def _withdraw(self, told: AlertEvent) -> list[Notification]:
        """Return the notices for a receiver that was told of the alert, and sees none of its findings now."""
        event = self._event
        if self._repeats and self._routed:
            summary = f"Silenced in Oddwatch: {event.summary}"
            return _end(self._alert, self._lane, replace(told, state="resolved", summary=summary))
        ended = [one for one in event.ended.values() if _was_named(one, told)]
        if self._routed or not ended or any(_was_named(finding, told) for finding in self._findings):
            return []
        resolved = resolution(told, max(one.time for one in ended), ended, name_sensors=True)
        summary = f"{resolved.summary} The incident stays open for other findings."
        return _end(self._alert, self._lane, replace(resolved, summary=summary))

    def _add(self, view: AlertEvent, finding: Evidence) -> Notification:
        """Alertmanager pages again only for new labels, so a new fault in a known incident is an alert of its own."""
        nodes = f"({len(finding.nodes)} nodes)" if finding.episode and not finding.entity else ""
        name = " ".join(filter(None, (finding.rule, finding.part, finding.cause, finding.episode, nodes)))
        event = describe(replace(view, kind=finding.kind, labels=_labels_of(finding) | {"finding": name}), [finding])
        others = [one for one in self._alert.additions.get(self._lane, []) if one.event.labels != event.labels]
        self._alert.additions[self._lane] = [*others, Addition(finding.id, event)][-_MAX_ADDITIONS:]
        return Notification(event)

    def _end_additions(self) -> list[Notification]:
        additions, ids = self._alert.additions.get(self._lane), {finding.id for finding in self._shown}
        if not additions:
            return []
        self._alert.additions[self._lane] = [one for one in additions if one.finding in ids]
        notices = []
        for addition in (one for one in additions if one.finding not in ids):
            if ended := self._event.ended.get(addition.finding):
                notices.append(Notification(resolution(addition.event, ended.time, [ended], name_sensors=True)))
            else:
                summary = f"Silenced in Oddwatch, or now part of another alert: {addition.event.summary}"
                notices.append(Notification(replace(addition.event, state="resolved", summary=summary)))
        return notices


def _end(alert: Alert, lane: str, resolved: AlertEvent) -> list[Notification]:
    """Return the notices that end an alert for one receiver, and forget what that receiver was told."""
    told = alert.told.pop(lane)
    alert.known.pop(lane, None)
    additions = [
        Notification(replace(resolved, kind=one.event.kind, labels=one.event.labels, severity=one.event.severity))
        for one in alert.additions.pop(lane, [])
    ]
    return [Notification(replace(resolved, kind=told.kind, labels=told.labels), told.severity), *additions]


def _was_named(finding: Evidence | EndedFinding, told: AlertEvent) -> bool:
    """Return whether a finding is about a node and a sensor that a notice has named."""
    on_node = finding.entity is None or finding.entity in told.entities
    return on_node and (not finding.sensors or not set(finding.sensors).isdisjoint(told.sensors))


def _as_opened_by(event: AlertEvent, findings: list[Evidence]) -> AlertEvent:
    """Give an event the kind and labels of these findings, where those that opened its incident are not among them."""
    if event.kind not in {finding.kind for finding in findings}:
        event = replace(event, kind=findings[0].kind)
    if event.labels["subject"] not in {finding.subject for finding in findings}:
        event = replace(event, labels=_labels_of(findings[0]))
    return event


def _labels_of(finding: Evidence) -> dict[str, str]:
    rack, group = finding.places.get(finding.entity or "", ("", ""))
    labels = {"subject": finding.subject, "group": group, "rack": rack, **finding.labels}
    return {name: value for name, value in labels.items() if value}
