"""This module fills in the fields that a firing alert lacks if an earlier release stored it."""

from typing import Protocol

from msgspec.structs import replace

from oddwatch.alerts.new_findings import Known, claims_of, findings_of
from oddwatch.model.event import AlertEvent
from oddwatch_collectors.times import format_time


class StoredAlert(Protocol):
    """These are the fields of the router's `Alert` that the upgrade reads and writes."""

    event: AlertEvent
    last_sent: dict[str, AlertEvent]
    known: dict[str, Known]
    seen: Known | None

    @property
    def acknowledged(self) -> object: ...


def upgrade_alert(alert: StoredAlert, started: int | None) -> None:
    """Derive from an alert's events what each receiver knows, and what its acknowledgement covers.

    `started` is the start of the alert's incident, in milliseconds since the epoch. A complete alert is not changed.
    """
    for queue in alert.last_sent.keys() - alert.known.keys():
        alert.known[queue] = claims_of(findings_of(alert.last_sent[queue]))
    if alert.acknowledged and alert.seen is None:
        alert.seen = claims_of(findings_of(alert.event))
    if started is not None and not alert.event.started:
        alert.event = replace(alert.event, started=format_time(started))
