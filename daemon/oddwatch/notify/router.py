"""The firing alerts of all streams, what operators have said about them, and who has been told."""

import logging
import secrets
import threading
from collections.abc import Callable, Iterable
from typing import Any

from msgspec.structs import replace

from oddwatch.alerts.new_findings import claims_of
from oddwatch.alerts.silences import Matcher, Silence, SilenceIndex, mute
from oddwatch.alerts.timeline import TimelineEntry, entries_for
from oddwatch.config.notifiers import Notifier
from oddwatch.model.event import AlertEvent
from oddwatch.notify.firing_alert import Acknowledgement, Alert
from oddwatch.notify.outbox import Outbox
from oddwatch.notify.receiver import Notification
from oddwatch.notify.receiver_updates import notifications_for
from oddwatch.store.database import Statement
from oddwatch.store.state import alerts as stored_alerts
from oddwatch.store.state import incidents, timeline
from oddwatch.store.state.database import State
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.times import LATEST, format_time, now_ms, parse_time

log = logging.getLogger("oddwatch.alerts")

MAX_SILENCES = 1000


class AlertRouter:
    """Safe to use from several threads. Each change is one transaction with the notices that it causes.

    What a stream announces takes effect even if the store cannot be written. What a person asks for is stored first,
    and raises PassingError and changes nothing if it cannot be.
    """

    def __init__(self, state: State, tell_clients: Callable[[str, dict[str, Any]], None]) -> None:
        """`tell_clients` takes a stream and a websocket message."""
        self.outbox = Outbox(state)
        self.stream_times: dict[str, int] = {}
        """The time of each stream's last step, at which a person's act enters a timeline."""
        self._state, self._tell_clients = state, tell_clients
        self._lock = threading.RLock()
        self._routes: dict[str, Notifier] = {}
        self._held: set[str] = set()
        self._silences = {
            one.id: one for one in map(Silence.model_validate_json, stored_alerts.silences(state.database))
        }
        self._active = {one.id: one for one in self._silences.values() if one.is_active(now_ms())}
        self._index = SilenceIndex(self._active.values())
        self._next_change = 0
        """The time before which no silence starts or ends."""
        self._alerts: dict[str, Alert] = {}
        self._statuses: dict[str, dict[str, Any]] = {}
        """The status of each alert as clients were last told it."""
        for blob, started in stored_alerts.firing(state.database):
            alert = Alert.decode(blob)
            if started is not None and not alert.event.started:
                alert.event = replace(alert.event, started=format_time(started))
            alert.muted = self._index.muted(alert.event, alert.findings)
            self._alerts[alert.event.id], self._statuses[alert.event.id] = alert, alert.status()

    def route(self, routes: dict[str, Notifier]) -> None:
        with self._lock:
            self._routes = routes
            self._review(list(self._alerts.values()))

    def hold(self, stream: str, held: bool) -> None:
        """While a stream is held, its alerts are recorded but not sent."""
        if held:
            self._held.add(stream)
            return
        with self._lock:
            self._held.discard(stream)
            self._review(self.alerts(stream))

    def is_held(self, stream: str) -> bool:
        return stream in self._held

    def alerts(self, stream: str | None = None) -> list[Alert]:
        """Takes no lock, so that the event loop never waits for the disk."""
        return [alert for alert in list(self._alerts.values()) if stream in (None, alert.event.stream)]

    def find(self, alert: str) -> Alert | None:
        return self._alerts.get(alert)

    def told(self, lane: str) -> list[AlertEvent]:
        """Return the events that are firing as far as one receiver knows."""
        with self._lock:
            alerts = [alert for alert in self._alerts.values() if lane in alert.told]
            added = [addition.event for alert in alerts for addition in alert.additions.get(lane, ())]
            return [alert.told[lane] for alert in alerts] + added

    def publish(self, events: list[AlertEvent], together_with: list[Statement]) -> None:
        with self._lock:
            statements, notices, announced = list(together_with), [], []
            for event in events:
                before = known.event if (known := self._alerts.get(event.id)) else None
                if before is None or not event.quiet:
                    announced.append(event := replace(event, quiet=False))
                statements += incidents.note(event, before, now_ms())
                time = max(parse_time(event.time), self.stream_times.get(event.stream, 0) if event.quiet else 0)
                statements += [timeline.append(event.id, time, *entry) for entry in entries_for(event, before)]
                alert = self._alerts.setdefault(event.id, Alert(event))
                alert.event = replace(event, quiet=False)
                alert.muted = self._index.muted(event, alert.findings)
                notices += self._settle(alert, statements)
            self.outbox.put(notices, statements)
            for event in announced:
                log.info("%s: %s %s %s: %s", event.stream, event.state, event.severity, event.kind, event.summary)
                self._tell_clients(event.stream, {"type": "alert"} | event.record())
            self._tell_status(filter(None, map(self._alerts.get, {event.id: None for event in events})))

    def withdraw(self, events: list[AlertEvent], reason: str) -> None:
        """End alerts that no engine will ever resolve."""
        summary = f"This alert was withdrawn because {reason}."
        self.publish([replace(one.bare(), state="resolved", outcome="removed", summary=summary) for one in events], [])

    def acknowledge(self, alert_id: str, by: str, comment: str, seen: int | None = None) -> Alert | None:
        """Stop the notices about the findings that an alert has now. Saying the same again changes nothing."""
        with self._lock:
            if (alert := self._alerts.get(alert_id)) is None:
                return None
            alert.require_seen(seen)
            last = alert.acknowledged if alert.status()["acknowledged"] else None
            if last is None or by not in ("", last.by) or comment not in ("", last.comment):
                note = Acknowledgement(by, comment, format_time(now_ms()))
                changed = replace(alert, acknowledged=note, seen=claims_of(alert.findings))
                self._change(changed, TimelineEntry("acknowledged", "Acknowledged.", by, comment, now_ms()))
            return self._alerts[alert_id]

    def unacknowledge(self, alert_id: str, by: str, comment: str) -> Alert | None:
        with self._lock:
            if (alert := self._alerts.get(alert_id)) and alert.acknowledged:
                entry = TimelineEntry("unacknowledged", "The acknowledgement was taken back.", by, comment, now_ms())
                self._change(replace(alert, acknowledged=None, seen=None), entry)
            return self._alerts.get(alert_id)

    def entry(self, stream: str, incident: str, entry: TimelineEntry) -> Statement:
        """Return the statement that adds a person's act to an incident's timeline."""
        return timeline.append(incident, self.stream_times.get(stream, 0), *entry, after_last=True)

    def silences(self) -> list[Silence]:
        return sorted(self._silences.copy().values(), key=lambda silence: silence.period[1])

    def add_silence(self, matchers: list[Matcher], start: int, end: int, by: str, comment: str) -> Silence:
        silence = Silence(
            id=secrets.token_hex(6),
            matchers=matchers,
            starts_at=format_time(start),
            ends_at=format_time(end),
            created_by=by,
            comment=comment,
        )
        with self._lock:
            if len(self._silences) >= MAX_SILENCES:
                raise InputError(f"there are already {MAX_SILENCES:,} silences")
            self._state.require([stored_alerts.save_silence(silence.id, silence.model_dump_json())])
            self._silences[silence.id] = silence
            is_active = silence.is_active(now_ms())
            self._next_change = min(self._next_change, end if is_active else start)
            self._review(self._start(silence) if is_active else [])
        return silence

    def remove_silence(self, silence_id: str, by: str = "", comment: str = "") -> bool:
        with self._lock:
            if silence_id not in self._silences:
                return False
            self._state.require([stored_alerts.delete_silence(silence_id)])
            self._end([self._silences[silence_id]], [], TimelineEntry("unsilenced", "", by, comment, now_ms()))
            return True

    def tick(self) -> None:
        """Start and end the silences whose time has come. A finding that outlasts its silence is sent then."""
        with self._lock:
            if (now := now_ms()) < self._next_change:
                return
            starting = [one for one in self._silences.values() if one.is_active(now) and one.id not in self._active]
            # One silence may follow on from another, so none ends before the next has begun.
            self._review([alert for silence in starting for alert in self._start(silence)])
            over = [silence for silence in self._silences.values() if silence.period[1] <= now]
            self._end(
                over,
                [stored_alerts.delete_silence(one.id) for one in over],
                TimelineEntry("unsilenced", "", recorded=now),
            )
            changes = (time for silence in self._silences.values() for time in silence.period if time > now)
            self._next_change = min(changes, default=LATEST)

    def _start(self, silence: Silence) -> list[Alert]:
        """Put a silence in force, and return the alerts of which it mutes more than was muted."""
        self._active[silence.id] = silence
        self._index.add(silence)
        return [
            alert
            for alert in self._alerts.values()
            if sum(mute(alert.muted, silence, alert.event, finding) for finding in alert.findings)
        ]

    def _end(self, silences: list[Silence], statements: list[Statement], entry: TimelineEntry) -> None:
        ended, freed = {silence.id for silence in silences}, []
        for silence in silences:
            del self._silences[silence.id]
            if self._active.pop(silence.id, None):
                self._index.remove(silence)
        for alert in self._alerts.values():
            if names := sorted(ended.intersection(alert.silenced_by)):
                alert.muted = self._index.muted(alert.event, alert.findings)
                said = entry._replace(summary=f"The silence {', '.join(names)} has ended.")
                statements.append(self.entry(alert.event.stream, alert.event.id, said))
                freed.append(alert)
        self._review(freed, statements)

    def _change(self, alert: Alert, entry: TimelineEntry) -> None:
        """Store an alert as a person has changed it, and only then put it in the place of the old one."""
        event = alert.event
        self._state.require([stored_alerts.save(event.id, alert.encode()), self.entry(event.stream, event.id, entry)])
        self._alerts[event.id] = alert
        self._review([alert])

    def _review(self, alerts: list[Alert], together_with: Iterable[Statement] = ()) -> None:
        statements = list(together_with)
        self.outbox.put([notice for alert in alerts for notice in self._settle(alert, statements)], statements)
        self._tell_status(alerts)

    def _tell_status(self, alerts: Iterable[Alert]) -> None:
        for alert in alerts:
            if (status := alert.status()) != self._statuses.get(alert.event.id):
                self._statuses[alert.event.id] = status
                self._tell_clients(alert.event.stream, {"type": "status", "id": alert.event.id} | status)

    def _settle(self, alert: Alert, statements: list[Statement]) -> list[tuple[str, Notification]]:
        """Return the notices that are due for an alert, and add the statements that store it."""
        event = alert.event
        notices = notifications_for(alert, self._routes, held=event.stream in self._held)
        if event.state == "resolved":
            del self._alerts[event.id]
            self._statuses.pop(event.id, None)
            statements.append(stored_alerts.delete(event.id))
            return notices
        in_force = sorted({name for nodes in alert.muted.values() for name in nodes.values()})
        for silence in (self._active[name] for name in in_force if name not in alert.silenced_by):
            summary = f"Silenced until {silence.ends_at}. {silence.covers}"
            entry = TimelineEntry("silenced", summary, silence.created_by, silence.comment, now_ms())
            statements.append(self.entry(event.stream, event.id, entry))
        alert.silenced_by = in_force
        statements.append(stored_alerts.save(event.id, alert.encode()))
        return notices
