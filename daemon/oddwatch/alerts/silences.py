"""Silences: for a time, the findings that match are shown but not sent."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, computed_field

from oddwatch.model.event import AlertEvent, Evidence
from oddwatch_collectors.hostlist import NodeSet
from oddwatch_collectors.times import parse_time

MatcherName = Literal["stream", "kind", "rule", "severity", "entity", "sensor", "group", "rack", "id"]
MAX_VALUE = 100_000
_SHOWN = 120
_WORDS = {"entity": "on", "rack": "in rack", "group": "in group", "stream": "of the stream", "id": "with the id"}
_SPECIAL = re.compile(r"[*?\[,]")

Muted = dict[str, dict[str, str]]
"""By a finding's id and then by node, the id of the silence that mutes the finding there."""


class Matcher(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    name: MatcherName
    value: str = Field(
        min_length=1,
        max_length=MAX_VALUE,
        description="`*`, `?` and `[...]` match as in a shell. Nodes may be listed: `n[01-04],g7`.",
    )
    negate: bool = False

    @classmethod
    def parse(cls, text: str) -> "Matcher":
        """Read `name=value` or `name!=value`. Raises ValueError."""
        match = re.fullmatch(r"\s*(\w+)\s*(!?)=\s*(.+?)\s*", text[: MAX_VALUE + 1])
        name = "entity" if match and match[1] == "node" else match and match[1]
        if not match or name not in get_args(MatcherName):
            raise ValueError(f"expected name=value, where the name is one of {', '.join(get_args(MatcherName))}")
        return cls.model_validate({"name": name, "value": match[3], "negate": bool(match[2])})

    @cached_property
    def node_set(self) -> NodeSet | None:
        """The nodes that an `entity` matcher lists. It is None for a stored value that is no valid list."""
        try:
            return NodeSet(self.value) if self.name == "entity" else None
        except ValueError:
            return None

    def matches(self, values: Iterable[str]) -> bool:
        return any(map(self.stands_for, values)) != self.negate

    def phrase(self) -> str:
        value = self.value.replace(",", ", ") if "[" not in self.value else self.value
        if len(value) > _SHOWN:
            value = f"{value[:_SHOWN].rpartition(',')[0] or value[:_SHOWN]} and more"
        return f"{'not ' if self.negate else ''}{_WORDS.get(self.name, f'of the {self.name}')} {value}"

    def stands_for(self, value: str) -> bool:
        return value == self.value or (
            fnmatchcase(value, self.value) if self.node_set is None else value in self.node_set
        )


class Silence(BaseModel):
    id: str
    matchers: list[Matcher]
    starts_at: str
    ends_at: str
    created_by: str = ""
    comment: str = ""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def covers(self) -> str:
        """In words."""
        return f"All alerts {', '.join(matcher.phrase() for matcher in self.matchers)}."

    @cached_property
    def period(self) -> tuple[int, int]:
        return parse_time(self.starts_at), parse_time(self.ends_at)

    def is_active(self, now: int) -> bool:
        return self.period[0] <= now < self.period[1]

    def covers_node(self, stream: str, node: str, labels: Mapping[str, str]) -> bool:
        """Return whether the silence would mute some finding of this node."""
        place = {"rack": [labels.get("rack", "")], "group": [labels.get("group", "")]}
        return self._fits({"stream": [stream], "entity": [node], **place})

    def muted_nodes(self, event: AlertEvent, finding: Evidence) -> list[str]:
        """Return the nodes on which the silence mutes a finding. A finding without nodes has one, with no name."""
        own: dict[str, list[str]] = {
            "stream": [event.stream],
            "id": [event.id],
            "kind": [finding.kind],
            "rule": [finding.rule],
            "severity": [finding.severity],
            "sensor": finding.sensors,
        }
        if not self._fits(own):
            return []
        return [
            node
            for node, (rack, group) in finding.places.items()
            if self._fits({"entity": [node] if node else [], "rack": [rack], "group": [group]})
        ]

    def _fits(self, values: Mapping[str, list[str]]) -> bool:
        """Return whether the matchers on these names all match. The others are not asked."""
        return all(matcher.matches(values[matcher.name]) for matcher in self.matchers if matcher.name in values)


class SilenceIndex:
    """Holds silences by the nodes that they name, so that a finding is tried only against those that may match it."""

    def __init__(self, silences: Iterable[Silence] = ()) -> None:
        self._by_node: dict[str | None, dict[str, Silence]] = defaultdict(dict)
        """A silence that lists no plain names is held under None."""
        for silence in silences:
            self.add(silence)

    def add(self, silence: Silence) -> None:
        for node in _listed_nodes(silence):
            self._by_node[node][silence.id] = silence

    def remove(self, silence: Silence) -> None:
        for node in _listed_nodes(silence):
            self._by_node[node].pop(silence.id, None)
            if not self._by_node[node]:
                del self._by_node[node]

    def candidates(self, finding: Evidence) -> list[Silence]:
        found: dict[str, Silence] = {}
        for node in (None, *finding.places):
            found |= self._by_node.get(node, {})
        return list(found.values())

    def muted(self, event: AlertEvent, findings: list[Evidence]) -> Muted:
        muted: Muted = {}
        for finding in findings:
            for silence in self.candidates(finding):
                if len(muted.get(finding.id, ())) == len(finding.places):
                    break
                mute(muted, silence, event, finding)
        return muted


def mute(muted: Muted, silence: Silence, event: AlertEvent, finding: Evidence) -> bool:
    """Add what a silence mutes of a finding, and return whether that is more than was muted before."""
    new = [node for node in silence.muted_nodes(event, finding) if node not in muted.get(finding.id, ())]
    if new:
        muted.setdefault(finding.id, {}).update(dict.fromkeys(new, silence.id))
    return bool(new)


def node_list(nodes: Iterable[str]) -> str:
    """Return the value of an `entity` matcher that stands for exactly these nodes."""
    return ",".join(_SPECIAL.sub(r"[\g<0>]", node) for node in nodes)


def _listed_nodes(silence: Silence) -> Iterable[str | None]:
    for matcher in silence.matchers:
        if (nodes := matcher.node_set) is not None and not matcher.negate and not nodes.patterns:
            return {*nodes.names, matcher.value}
    return [None]
