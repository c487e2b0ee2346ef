"""What a detector says about one step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import msgspec

from oddwatch.model.clock import Wait
from oddwatch.model.ending import Ending
from oddwatch.model.stored import stored

Kind = Literal["outlier", "degraded", "fleet_shift", "silent", "sensor_fault", "limit", "shape", "disruption"]
HEALTH = ("limit", "degraded", "outlier")
"""The kinds that tell of a node's own illness, the plainest explanation first."""
RuleName = Literal[
    "hot_part",
    "warm_inlet",
    "odd_fan",
    "odd_cooling",
    "stopped_fan",
    "weak_gpu",
    "slow_clock",
    "gpu_error",
    "narrow_link",
    "lost_part",
    "stuck_sensor",
    "frozen_controller",
    "unexplained",
    "sensor_fault",
    "limit",
    "silent",
    "loss",
    "fleet_shift",
    "widening",
    "shape",
    "straggler",
    "breaker",
    "disruption",
    "foreseen",
]
Severity = Literal["info", "warning", "critical"]
RANK: dict[Severity, int] = {"info": 0, "warning": 1, "critical": 2}

WEAK = 0.6
"""Findings down to this share of the threshold are reported, which gives alerts their hysteresis."""
STREAM = "the stream"
"""The subject of a finding about the stream as a whole."""
INPUT = "the stream's input"
"""That of one about what is lost on the way in."""

UNKNOWN_PART = "?"
"""The part of a finding from an earlier release, which kept one finding for all the parts of a node."""

Key = tuple[str, str, str]
"""A finding's identity from step to step: its rule, its subject, and its part with any cause and episode."""


def finding_id(key: Key) -> str:
    """Return a key as one string, which is how events and the API name a finding."""
    return "/".join(key)


@stored(
    "finding",
    "rule kind subject summary entities sensors severity labels strength wait wait_to_join period sensor_kind excess "
    "reading expected load unlike_peers lasting broken cause began held_since held_by part episode nodes",
    version=2,
)
class Finding(msgspec.Struct, frozen=True, kw_only=True):
    rule: str
    kind: Kind
    subject: str
    """An entity, or a scope such as a rack."""
    summary: str
    part: str = ""
    """The part of the subject that is at fault, such as `gpu3` or `fan2_rpm`. It is empty for the whole subject."""
    episode: str = ""
    """Tells one occurrence of a fault from the next, where each is news: two outages, or a GPU that fails again."""
    entities: tuple[str, ...] = ()
    nodes: tuple[str, ...] = ()
    """The nodes that an outage or a shift covers. Such a finding blames none of them, so it has no `entities`."""
    sensors: tuple[str, ...] = ()
    severity: Severity = "warning"
    labels: dict[str, str] = {}
    """The group and rack of a finding that names no entity."""
    strength: float = 1.0
    """In multiples of the rule's threshold. Under 1 it keeps an alert firing, but starts none."""
    wait: Wait = Wait(0)
    """How long it must last to fire."""
    wait_to_join: Wait | None = None
    """Less is enough where an incident next door bears it out."""
    period: float = 0.0
    """Seconds until the rule can look again, where that is more than a step."""
    sensor_kind: str = "other"
    excess: float = 0.0
    """The reading less what was expected, in the first sensor's unit."""
    reading: float | None = None
    expected: float | None = None
    """The two figures of the summary, where it sets one against the other."""
    load: float = 0.0
    """How hard the part was worked when it showed, for a fault that an idle node hides."""
    unlike_peers: bool = False
    """Whether it would be an outlier, were it no change."""
    lasting: bool = False
    """Never becomes the baseline by itself, like a stopped fan."""
    broken: bool = False
    """A part of this node alone has failed, so that no job should start on it."""
    cause: str = ""
    """What the part itself says is wrong. Nodes then share an incident only if they say the same."""
    began: int | None = None
    """When a shift was first seen."""
    held_since: int | None = None
    """When the wider event began that explains this finding, if one does."""
    held_by: Key | None = None
    """The shift that explains this finding, if one does."""

    @property
    def key(self) -> Key:
        aspect = f"{self.part} {self.cause} {self.episode}".strip() if self.cause or self.episode else self.part
        return self.rule, self.subject, aspect

    @property
    def badness(self) -> float:
        """A number that rises as this finding gets worse. It is comparable only for one sensor and rule."""
        if self.reading is not None:
            return self.reading * math.copysign(1, self.excess)
        return len(self.nodes) or self.strength


@dataclass(frozen=True, slots=True)
class RuleResult:
    rule: str
    findings: list[Finding]
    is_clear: Callable[[Finding], bool]
    """Whether this step had the data to show that an earlier finding, not repeated now, has passed."""
    is_hidden: Callable[[Finding], bool] = lambda _: False
    """Whether the data is there and shows no fault, but under too light a load to prove it gone."""
    unrecovered: Callable[[Finding], Ending | None] = lambda _: None
    """How a finding that has cleared ends, if the readings still show its fault. None means that it has recovered."""

    def settled(self, watched: list[Finding]) -> "RuleResult":
        """The same about these findings, as plain data that can leave the process."""
        own = [finding for finding in watched if finding.rule == self.rule]
        clear, hidden = (frozenset(f.key for f in filter(test, own)) for test in (self.is_clear, self.is_hidden))
        endings = {finding.key: self.unrecovered(finding) for finding in own if finding.key in clear | hidden}
        answers = partial(_is_among, clear), partial(_is_among, hidden), partial(_ending_among, endings)
        return RuleResult(self.rule, self.findings, *answers)


def _is_among(keys: frozenset[Key], finding: Finding) -> bool:
    return finding.key in keys


def _ending_among(endings: dict[Key, Ending | None], finding: Finding) -> Ending | None:
    return endings.get(finding.key)
