"""Send alerts to every replica of Prometheus Alertmanager, through its v2 API."""

import time
from typing import Any

import msgspec

from oddwatch.config.notifiers import AlertmanagerNotifier
from oddwatch.notify.receiver import Linker, Notice, Receiver, post
from oddwatch.terms.event import AlertEvent
from oddwatch_collectors.times import format_time, now_ms, parse_time

_RESOLVED_SECONDS = 300
_LIFETIME = 4
"""In resend intervals, as in Prometheus: a few lost requests do not resolve an alert."""

Alert = dict[str, Any]


def receivers(settings: AlertmanagerNotifier, link: Linker) -> list[Receiver]:
    return [_Replica(settings, url.get_secret_value(), link) for url in settings.urls]


class _Replica(Receiver):
    def __init__(self, settings: AlertmanagerNotifier, url: str, link: Linker) -> None:
        self._settings, self._link = settings, link
        self._url = url.rstrip("/").removesuffix("/api/v2/alerts") + "/api/v2/alerts"
        self._resolved: dict[bytes, tuple[float, Alert]] = {}
        self.refresh_interval = settings.resend

    async def send(self, notice: Notice) -> None:
        event = notice.event
        alerts = []
        if notice.previous and notice.previous != event.severity:
            # Labels are an alert's identity, so a new severity is a new alert and the old one must end.
            alerts.append(self._alert(msgspec.structs.replace(event, severity=notice.previous, state="resolved")))
        await post(self._settings, self._url, [*alerts, self._alert(event)])

    async def refresh(self, firing: list[AlertEvent]) -> None:
        alerts = [self._alert(event) for event in firing]
        self._resolved = {k: v for k, v in self._resolved.items() if time.monotonic() - v[0] < _RESOLVED_SECONDS}
        if alerts := alerts + [alert for _, alert in self._resolved.values()]:
            await post(self._settings, self._url, alerts)

    def _alert(self, event: AlertEvent) -> Alert:
        """Nothing in the labels is particular to one daemon, so that a pair of them page once."""
        now = now_ms()
        name = "Oddwatch" + event.kind.title().replace("_", "")
        labels = {"alertname": name, "stream": event.stream, "kind": event.kind, "severity": event.severity}
        lifetime = round(_LIFETIME * self._settings.resend * 1000) if event.state == "firing" else 0
        alert = {
            "labels": self._settings.labels | event.labels | labels,
            "annotations": {
                "summary": event.summary,
                "description": "\n".join(event.details),
                "entities": ", ".join(event.entities),
                "sensors": ", ".join(event.sensors),
                "id": event.id,
            },
            # Alertmanager rejects an alert that ends before it starts, as one from a fast clock would.
            "startsAt": format_time(min(parse_time(event.since), now - 1)),
            "endsAt": format_time(now + lifetime),
            "generatorURL": self._link(event),
        }
        identity = msgspec.json.encode(alert["labels"], order="sorted")
        self._resolved.pop(identity, None)
        if event.state == "resolved":
            self._resolved[identity] = time.monotonic(), alert
        return alert
