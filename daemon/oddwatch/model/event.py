"""The record that is printed, pushed and sent when an alert fires, changes or resolves."""

from typing import Any, Literal
from urllib.parse import urlencode

import msgspec

from oddwatch.model.ending import Ending, Resolution
from oddwatch.model.finding import UNKNOWN_PART, Kind, Severity
from oddwatch.model.stored import stored

Place = tuple[str, str]
"""A node's rack and its peer group. Either is empty where it is not known."""


@stored(
    "evidence",
    "entity subject rule kind severity sensors summary since time reading expected id part cause episode sensor_kind "
    "excess badness labels places raised held_by passed_limits",
)
class Evidence(msgspec.Struct, frozen=True, kw_only=True):
    """A finding as an incident carries it. This is the unit that is routed, silenced, acknowledged and accepted."""

    id: str = ""
    entity: str | None
    subject: str
    part: str = UNKNOWN_PART
    rule: str
    kind: Kind
    severity: Severity
    sensors: list[str]
    summary: str
    since: int
    time: int
    """The time of the step that the summary and the two figures are from."""
    reading: float | None
    expected: float | None
    raised: int = 0
    """The time of the step at which the finding fired, or last grew in severity or in nodes."""
    places: dict[str, Place] = {}
    """Where each node that the finding covers stands. A finding that covers none has one entry, under no name."""
    held_by: str = ""
    """The id of the shift that holds this finding back, if one does."""
    passed_limits: list[Severity] = []
    """For a shift: the severities of the limits that the nodes which it holds back have passed so far."""
    cause: str = ""
    """This field and those that follow are copies of the finding's own."""
    episode: str = ""
    sensor_kind: str = "other"
    excess: float = 0.0
    badness: float = 0.0
    labels: dict[str, str] = {}

    @property
    def nodes(self) -> list[str]:
        return [node for node in self.places if node]

    def record(self) -> dict[str, Any]:
        """Return the fields that the API shows. The times are in milliseconds."""
        shown = "id entity subject part rule kind severity sensors summary since time reading expected"
        part = "" if self.part == UNKNOWN_PART else self.part
        return {name: getattr(self, name) for name in shown.split()} | {"part": part}


@stored("ended_finding", "rule subject entity sensors time ending")
class EndedFinding(msgspec.Struct, frozen=True):
    rule: str
    subject: str
    entity: str | None
    sensors: list[str]
    time: int
    ending: Ending


_INNER_FIELDS = ("evidence", "ended", "notes", "peak", "quiet")
"""The fields of an event that the daemon works with. They are no part of its record, which must fit in a message."""


@stored(
    "event",
    "id time state severity kind stream entities sensors summary since kinds labels racks details link jobs states "
    "evidence rules outcome started nodes ended notes peak quiet",
)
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
    """Fixed for the alert's life: its first `subject`, and that one's `group`, `rack` or `column` where known."""
    racks: dict[str, str]
    """The rack of each of the `nodes`, where it is known."""
    details: list[str]
    """A sentence for each of the first few findings."""
    link: str
    """Relative to the dashboard's address."""
    jobs: list[dict[str, Any]] = []
    """Those that Slurm had on the entities when it last fired or changed, the largest first."""
    states: dict[str, dict[str, str]] = {}
    """By entity: its state in Slurm then."""
    rules: list[str] = []
    """The rules of its findings. An event that an earlier release stored has none."""
    outcome: Resolution | None = None
    started: str | None = None
    """When the incident first fired. Every duration is counted from here."""
    nodes: list[str] = []
    """The entities, and then the nodes that an outage or a shift covers."""
    evidence: list[Evidence] = []
    """Its findings with the likely origin first, and then those that it holds back."""
    ended: dict[str, EndedFinding] = {}
    """The findings that have ended so far, by id, in the order in which they did."""
    notes: list[str] = []
    """The notes that explain a disruption."""
    peak: "AlertEvent | None" = None
    """The incident with each finding at its worst."""
    quiet: bool = False
    """Whether it only brings the incident up to date, with a worse reading or a second rule's view of a known fault.

    A quiet event is not printed or listed. It causes a notice only to a receiver that lacks one of its findings.
    """

    def record(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__struct_fields__ if name not in _INNER_FIELDS}

    def bare(self) -> "AlertEvent":
        """Return the event without its findings and its peak, as a notice carries it."""
        return msgspec.structs.replace(self, evidence=[], ended={}, peak=None, quiet=False)

    def job_phrases(self) -> list[str]:
        """Such as `812 (user1, pretrain)`."""
        owners = (", ".join(filter(None, (job["user"], job["name"][:40]))) for job in self.jobs)
        return [
            (job["task"] or job["id"]) + f" ({own})" * bool(own) for job, own in zip(self.jobs, owners, strict=True)
        ]

    def state_phrases(self) -> list[str]:
        """Such as `n2 is idle+drain (fan 3)`."""
        return [
            f"{entity} is {own['state']}" + f" ({own['reason']})" * bool(own["reason"])
            for entity, own in self.states.items()
        ]


def dashboard_link(stream: str, time: str, entities: list[str], incident: str) -> str:
    node = {"node": entities[0]} if entities else {}
    return "#" + urlencode({"stream": stream, **node, "time": time, "incident": incident})
