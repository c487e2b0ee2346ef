"""This module defines silences, and matches them to findings. A silenced finding is shown, but is not sent."""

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
MAX_VALUE_LENGTH = 100_000
_MAX_PHRASE_LENGTH = 120
_WORDS = {"entity": "on", "rack": "in rack", "group": "in group", "stream": "of the stream", "id": "with the id"}
_SPECIAL = re.compile(r"[*?\[,]")

Muted = dict[str, dict[str, str]]
"""This gives the id of the silence that mutes a finding on a node, by the finding's id and then by node."""


class Matcher(BaseModel):
    """A matcher is one test of a silence, such as `rack=3` or `rule!=silent`."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    name: MatcherName
    value: str = Field(
        min_length=1,
        max_length=MAX_VALUE_LENGTH,
        description="`*`, `?` and `[...]` match as in a shell. Nodes may be listed: `n[01-04],g7`.",
    )
    negate: bool = False

    @classmethod
    def parse(cls, text: str) -> "Matcher":
        """Return the matcher for `name=value` or `name!=value`, or raise ValueError."""
        match = re.fullmatch(r"\s*(\w+)\s*(!?)=\s*(.+?)\s*", text[: MAX_VALUE_LENGTH + 1])
        name = match[1] if match else None
        if name == "node":
            name = "entity"
        if not match or name not in get_args(MatcherName):
            raise ValueError(f"expected name=value, where the name is one of {', '.join(get_args(MatcherName))}")
        return cls.model_validate({"name": name, "value": match[3], "negate": bool(match[2])})

    @cached_property
    def node_set(self) -> NodeSet | None:
        """Return the nodes that an `entity` matcher lists, or None for another matcher or an invalid stored list."""
        try:
            return NodeSet(self.value) if self.name == "entity" else None
        except ValueError:
            return None

    def matches(self, values: Iterable[str]) -> bool:
        """Return whether any of the values fits the pattern or, for a negated matcher, whether none does."""
        return any(map(self.stands_for, values)) != self.negate

    def phrase(self) -> str:
        """Return the matcher in words, such as `not in rack 3`."""
        value = self.value.replace(",", ", ") if "[" not in self.value else self.value
        if len(value) > _MAX_PHRASE_LENGTH:
            value = f"{value[:_MAX_PHRASE_LENGTH].rpartition(',')[0] or value[:_MAX_PHRASE_LENGTH]} and more"
        return f"{'not ' if self.negate else ''}{_WORDS.get(self.name, f'of the {self.name}')} {value}"

    def stands_for(self, value: str) -> bool:
        """Return whether a value fits the matcher's pattern or node list, ignoring `negate`."""
        if value == self.value:
            return True
        return fnmatchcase(value, self.value) if self.node_set is None else value in self.node_set


class Silence(BaseModel):
    """A silence mutes the findings that pass all its matchers, from `starts_at` until `ends_at`."""

    id: str
    matchers: list[Matcher]
    starts_at: str
    ends_at: str
    created_by: str = ""
    comment: str = ""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def covers(self) -> str:
        """This sentence says which alerts the silence mutes."""
        return f"All alerts {', '.join(matcher.phrase() for matcher in self.matchers)}."

    @cached_property
    def period(self) -> tuple[int, int]:
        """Return the start and the end in milliseconds since the epoch."""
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
        """Return whether the matchers on these names all match. Matchers on other names are ignored."""
        return all(matcher.matches(values[matcher.name]) for matcher in self.matchers if matcher.name in values)


class SilenceIndex:
    """`SilenceIndex` holds silences by the nodes that they name, so a finding is tried only against likely matches."""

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
        """Return the silences that name one of the finding's nodes, or that list no plain names."""
        found: dict[str, Silence] = {}
        for node in (None, *finding.places):
            found |= self._by_node.get(node, {})
        return list(found.values())

    def muted(self, event: AlertEvent, findings: list[Evidence]) -> Muted:
        """Return which of an event's findings the silences mute, and on which nodes."""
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
    """Return the keys under which a silence is indexed: the nodes that it lists, or None if it lists no plain names."""
    for matcher in silence.matchers:
        if (nodes := matcher.node_set) is not None and not matcher.negate and not nodes.patterns:
            return {*nodes.names, matcher.value}
    return [None]
