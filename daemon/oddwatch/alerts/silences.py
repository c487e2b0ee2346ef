"""Silences: for a time, alerts that match are shown but not sent."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

from oddwatch.terms.event import AlertEvent
from oddwatch_collectors.times import parse_time

MatcherName = Literal["stream", "kind", "severity", "entity", "sensor", "group", "rack", "id"]


class Matcher(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    name: MatcherName
    value: str = Field(min_length=1, max_length=200, description="`*`, `?` and `[...]` match as in a shell.")
    negate: bool = False

    @classmethod
    def parse(cls, text: str) -> "Matcher":
        """Read `name=value` or `name!=value`. Raises ValueError."""
        match = re.fullmatch(r"\s*(\w+)\s*(!?)=\s*(.{1,200}?)\s*", text)
        name = "entity" if match and match[1] == "node" else match and match[1]
        if not match or name not in get_args(MatcherName):
            raise ValueError(f"expected name=value, where the name is one of {', '.join(get_args(MatcherName))}")
        return cls.model_validate({"name": name, "value": match[3], "negate": bool(match[2])})

    def matches(self, values: Iterable[str]) -> bool:
        return any(value == self.value or fnmatchcase(value, self.value) for value in values) != self.negate


class Silence(BaseModel):
    id: str
    matchers: list[Matcher]
    starts_at: str
    ends_at: str
    created_by: str = ""
    comment: str = ""

    def is_active(self, now: int) -> bool:
        return parse_time(self.starts_at) <= now < parse_time(self.ends_at)


def silenced_by(event: AlertEvent, silences: Iterable[Silence]) -> list[str]:
    """The ids of the silences that mute an alert between them. Every one of its entities must be covered."""
    fields: dict[str, list[str]] = {
        "stream": [event.stream],
        "kind": list(event.kinds),
        "severity": [event.severity],
        "sensor": event.sensors,
        "id": [event.id],
        "group": [event.labels.get("group", "")],
    }
    candidates = list(silences)
    used = set()
    for entity in event.entities or [""]:
        own = fields | {
            "entity": [entity] if entity else [],
            "rack": [event.racks.get(entity, event.labels.get("rack", ""))],
        }
        cover = next((s for s in candidates if all(m.matches(own[m.name]) for m in s.matchers)), None)
        if cover is None:
            return []
        used.add(cover.id)
    return sorted(used)
