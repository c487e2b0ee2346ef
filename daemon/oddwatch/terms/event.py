"""The record that is printed, pushed and sent when an alert fires, changes or resolves."""

from typing import Any, Literal
from urllib.parse import urlencode

import msgspec

from oddwatch.terms.finding import Kind, Severity
from oddwatch.terms.stored import stored


@stored("event", "id time state severity kind stream entities sensors summary since kinds labels racks details link")
class AlertEvent(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    time: str
    state: Literal["firing", "resolved"]
    severity: Severity
    kind: Kind
    stream: str
    entities: list[str]
    """The likely origin first."""
    sensors: list[str]
    summary: str
    since: str
    """When the first sign was seen."""
    kinds: list[Kind]
    """Of all the findings in the incident; `kind` is the one that opened it."""
    labels: dict[str, str]
    """Fixed for the alert's life: its first `subject`, and that one's `group` and `rack` where known."""
    racks: dict[str, str]
    """By entity, where known."""
    details: list[str]
    """A sentence for each of the first few findings."""
    link: str
    """Relative to the dashboard's address."""

    def record(self) -> dict[str, Any]:
        return msgspec.structs.asdict(self)


def dashboard_link(stream: str, time: str, entities: list[str]) -> str:
    return "#" + urlencode({"stream": stream, **({"node": entities[0]} if entities else {}), "time": time})
