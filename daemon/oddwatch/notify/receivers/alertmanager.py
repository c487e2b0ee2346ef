"""Send alerts to every replica of Prometheus Alertmanager, through its v2 API."""

import time
from collections.abc import Set
from contextlib import suppress

import msgspec

from oddwatch.config.notifiers import AlertmanagerNotifier
from oddwatch.model.event import AlertEvent
from oddwatch.notify.receiver import Linker, Notification, PermanentFailure, Receiver, TooLarge
from oddwatch.notify.receivers.http import Endpoint
from oddwatch.notify.truncate import Writer, fitted, send_fitted
from oddwatch_collectors.times import format_time, now_ms, parse_time

_RESOLVED_SECONDS = 300
_LIFETIME = 4
"""In resend intervals, as in Prometheus: a few lost requests do not resolve an alert."""
_ALERT_BYTES = 4096
"""Alertmanager takes more, but its templates hand the annotations of a whole group on to chat and pagers."""
_BATCH = 64


def receivers(settings: AlertmanagerNotifier, link: Linker) -> list[Receiver]:
    return [_Replica(settings, url.get_secret_value(), link) for url in settings.urls]


class _Replica(Receiver):
    def __init__(self, settings: AlertmanagerNotifier, url: str, link: Linker) -> None:
        self._settings, self._link = settings, link
        self.address = url.rstrip("/").removesuffix("/api/v2/alerts")
        self._endpoint = Endpoint(settings, f"{self.address}/api/v2/alerts")
        self._resolved: dict[bytes, tuple[float, Writer]] = {}
        self.refresh_interval = settings.resend

    async def send(self, notice: Notification, down: Set[str] = frozenset()) -> None:
        event = notice.event
        alerts = []
        if notice.previous and notice.previous != event.severity:
            # Labels are an alert's identity, so a new severity is a new alert and the old one must end.
            alerts.append(self._alert(msgspec.structs.replace(event, severity=notice.previous, state="resolved")))
        await self._post([*alerts, self._alert(event)])

    async def refresh(self, firing: list[AlertEvent]) -> None:
        alerts = [self._alert(event) for event in firing]
        self._resolved = {k: v for k, v in self._resolved.items() if time.monotonic() - v[0] < _RESOLVED_SECONDS}
        if alerts := alerts + [alert for _, alert in self._resolved.values()]:
            await self._post(alerts)

    async def close(self) -> None:
        await self._endpoint.close()

    async def _post(self, alerts: list[Writer]) -> None:
        """In parts, if they are many or a proxy finds them too large. A rejection of one part stops no other."""
        send = self._endpoint.post
        if len(alerts) == 1:
            return await send_fitted(lambda most: b"[%b]" % alerts[0](most), _ALERT_BYTES, send)
        if len(alerts) <= _BATCH:
            with suppress(TooLarge):
                return await send(b"[%b]" % b",".join(fitted(alert, _ALERT_BYTES) for alert in alerts))
        half = len(alerts) // 2
        try:
            await self._post(alerts[:half])
        except PermanentFailure:
            await self._post(alerts[half:])
            raise
        return await self._post(alerts[half:])

    def _alert(self, event: AlertEvent) -> Writer:
        """Nothing in the labels is particular to one daemon, so that a pair of them page once."""
        now = now_ms()
        name = "Oddwatch" + event.kind.title().replace("_", "")
        labels = {"alertname": name, "stream": event.stream, "kind": event.kind, "severity": event.severity}
        lifetime = round(_LIFETIME * self._settings.resend * 1000) if event.state == "firing" else 0
        fixed = {
            "labels": self._settings.labels | event.labels | labels,
            # Alertmanager rejects an alert that ends before it starts, as one from a fast clock would.
            "startsAt": format_time(min(parse_time(event.started or event.since), now - 1)),
            "endsAt": format_time(now + lifetime),
            "generatorURL": self._link(event),
        }

        def alert(most: int) -> bytes:
            annotations = {
                "summary": event.summary,
                "description": _listed(event.details, most, "\n"),
                "entities": _listed(event.entities, most, ", "),
                "sensors": _listed(event.sensors, most, ", "),
                "id": event.id,
            }
            annotations |= {"outcome": event.outcome} if event.outcome else {}
            for key, phrases in (("jobs", event.job_phrases()), ("states", event.state_phrases())):
                annotations |= {key: _listed(phrases, most, ", ")} if phrases else {}
            return msgspec.json.encode(fixed | {"annotations": annotations})

        identity = msgspec.json.encode(fixed["labels"], order="sorted")
        self._resolved.pop(identity, None)
        if event.state == "resolved":
            self._resolved[identity] = time.monotonic(), alert
        return alert


def _listed(items: list[str], most: int, separator: str) -> str:
    return separator.join(items if len(items) <= most else [*items[:most], f"and {len(items) - most} more"])
