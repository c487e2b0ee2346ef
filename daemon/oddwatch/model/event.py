"""This module defines the alert event, which is printed, pushed and sent when an incident fires, changes or ends."""

from typing import Any, Literal
from urllib.parse import urlencode

import msgspec

from oddwatch.model.ending import Ending, Resolution
from oddwatch.model.finding import UNKNOWN_PART, Kind, Severity
from oddwatch.model.knock_on import KnockOn
from oddwatch.model.stored import stored

Place = tuple[str, str]
"""A place is a node's rack and its peer group. Either is empty where it is not known."""
LabelSet = dict[str, str]
"""A label set is what one alert in Alertmanager has beside its incident's labels: a rule, a sensor, and its nodes'."""


@stored(
    "evidence",
    "entity subject rule kind severity sensors summary since time reading expected id part cause episode sensor_kind "
    "excess badness labels places raised held_by passed_limits strength",
)
class Evidence(msgspec.Struct, frozen=True, kw_only=True):
    """`Evidence` is a finding as an incident carries it: the unit that is routed, silenced, acknowledged and accepted.

    Its times are in milliseconds since the epoch.
    """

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
    """This is the time of the step that `summary`, `reading` and `expected` are from."""
    reading: float | None
    expected: float | None
    raised: int = 0
    """This is the time of the step at which the finding fired, or last grew in severity or in nodes."""
    places: dict[str, Place] = {}
    """This maps each node that the finding covers to its place. A finding without nodes has one entry, under ""."""
    held_by: str = ""
    """This is the id of the fleet shift that inhibits the finding, or empty if no shift does."""
    passed_limits: list[Severity] = []
    """For a fleet shift, these are the severities of the limits that its inhibited nodes have passed so far."""
    cause: str = ""
    """This field and those that follow are copied from the `Finding`."""
    episode: str = ""
    sensor_kind: str = "other"
    excess: float = 0.0
    badness: float = 0.0
    labels: dict[str, str] = {}
    strength: float = 0.0
    """The strength is in multiples of the rule's own threshold, whatever margin the config gives the rule.

    In an event's `peak`, it is the highest that the finding has reached. It is 0 if an earlier release stored it.
    """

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
    """An `EndedFinding` records when and how one finding of an incident ended."""

    rule: str
    subject: str
    entity: str | None
    sensors: list[str]
    time: int
    ending: Ending


_MAX_JOB_NAME_LENGTH = 40
_INNER_FIELDS = ("evidence", "ended", "notes", "peak", "quiet", "node_labels", "label_sets")
"""Only the daemon uses these fields. They are left out of an event's record, which must fit in a message."""


@stored(
    "event",
    "id time state severity kind stream entities sensors summary since kinds labels racks details link jobs states "
    "evidence rules outcome started nodes ended notes peak quiet node_labels label_sets knock_on",
)
class AlertEvent(msgspec.Struct, frozen=True, kw_only=True):
    """An `AlertEvent` is the whole state of an incident at the time when the incident fired, changed or resolved."""

    id: str
    time: str
    state: Literal["firing", "resolved"]
    severity: Severity
    kind: Kind
    stream: str
    entities: list[str]
    """These are the entities at fault, with the likely origin first."""
    sensors: list[str]
    summary: str
    since: str
    """This is when the first sign of the fault was seen."""
    kinds: list[Kind]
    """These are the kinds of all the findings in the incident. `kind` is that of the finding that opened it."""
    labels: dict[str, str]
    """The labels never change. They are the first `subject` and, where known, its `group`, `rack` or `column`."""
    racks: dict[str, str]
    """This maps each of the `nodes` to its rack, where the rack is known."""
    details: list[str]
    """The details are a sentence for each of the first few findings."""
    link: str
    """The link is relative to the dashboard's address."""
    jobs: list[dict[str, Any]] = []
    """These are the Slurm jobs that ran on the entities when the incident last fired or changed, the largest first."""
    states: dict[str, dict[str, str]] = {}
    """This maps each entity to its state in Slurm when the incident last fired or changed."""
    rules: list[str] = []
    """These are the rules of the findings. The list is empty in an event that an earlier release stored."""
    outcome: Resolution | None = None
    started: str | None = None
    """This is when the incident first fired. Every duration is counted from this time."""
    nodes: list[str] = []
    """These are the entities, followed by the nodes that an outage or a fleet shift covers."""
    evidence: list[Evidence] = []
    """These are the firing findings with the likely origin first, followed by the findings that they inhibit."""
    ended: dict[str, EndedFinding] = {}
    """These are the findings that have ended so far, by id, in the order in which they ended."""
    notes: list[str] = []
    """These notes explain a disruption."""
    peak: "AlertEvent | None" = None
    """The peak is the incident with each finding at its worst."""
    quiet: bool = False
    """A quiet event only updates the incident, with a worse reading or a second rule's view of a known fault.

    It is not printed or listed, and causes a notification only to a receiver that lacks one of its findings.
    """
    node_labels: dict[str, dict[str, str]] = {}
    """For each node that a finding covers, these are the labels that the stream's `labels` key names."""
    label_sets: list[LabelSet] = []
    """In a notification to Alertmanager, each of these is an alert. With none, the incident's labels alone are one."""
    knock_on: KnockOn | None = None
    """This counts the flights that wait for held-up aircraft. A peak and a resolved event have the highest count."""

    def record(self) -> dict[str, Any]:
        """Return the fields that are printed and sent as JSON. `knock_on` is among them only if it is set."""
        record = {name: getattr(self, name) for name in self.__struct_fields__ if name not in _INNER_FIELDS}
        if self.knock_on is None:
            del record["knock_on"]
        return record

    def bare(self) -> "AlertEvent":
        """Return the event without its findings and its peak, as a notification carries it."""
        return msgspec.structs.replace(self, evidence=[], ended={}, peak=None, quiet=False, node_labels={})

    def job_phrases(self) -> list[str]:
        """Return a phrase for each job, such as `812 (user1, pretrain)`."""
        phrases = []
        for job in self.jobs:
            name = job["task"] or job["id"]
            owner = ", ".join(filter(None, (job["user"], job["name"][:_MAX_JOB_NAME_LENGTH])))
            phrases.append(f"{name} ({owner})" if owner else name)
        return phrases

    def state_phrases(self) -> list[str]:
        """Return a phrase for each node's state in Slurm, such as `n2 is idle+drain (fan 3)`."""
        phrases = []
        for entity, node in self.states.items():
            reason = f" ({node['reason']})" if node["reason"] else ""
            phrases.append(f"{entity} is {node['state']}{reason}")
        return phrases


def dashboard_link(stream: str, time: str, entities: list[str], incident: str) -> str:
    """Return the URL fragment that opens the dashboard at an incident and its first node."""
    node = {"node": entities[0]} if entities else {}
    return "#" + urlencode({"stream": stream, **node, "time": time, "incident": incident})
