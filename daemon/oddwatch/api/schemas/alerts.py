"""These schemas describe alert events, firing alerts and their findings, and an operator's decisions about them."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

from oddwatch.api.schemas.slurm import AlertJobJson, NodeStateJson
from oddwatch.model.ending import Resolution
from oddwatch.model.finding import Kind, Severity
from oddwatch.model.knock_on import KnockOn

HealthState = Literal["healthy", "unknown", "ill"]


class EventFields(TypedDict):
    """An alert event and an incident share these fields. An event of an earlier release may lack the optional ones."""

    id: str
    """The id stays the same for the whole life of the alert."""
    time: str
    state: Literal["firing", "resolved"]
    severity: Severity
    kind: Kind
    """This is the kind of the finding that opened the incident."""
    stream: str
    entities: list[str]
    """The likely origin of the fault comes first. An outage or a fleet shift has no entities."""
    sensors: list[str]
    summary: str
    since: str
    """The first sign was seen at this time, which may be before the incident fired."""
    kinds: list[Kind]
    """These are the kinds of all the findings in the incident."""
    labels: dict[str, str]
    """The labels never change: the first `subject`, and its `group`, `rack` or `column` where known."""
    racks: dict[str, str]
    """This map gives the rack of each of the `nodes`, where the rack is known."""
    details: list[str]
    """Each of the first few findings has a sentence here."""
    link: str
    """The link to the incident is relative to the dashboard's address."""
    jobs: NotRequired[list[AlertJobJson]]
    """Slurm had these jobs on the entities when the alert last fired or changed. The largest job comes first."""
    states: NotRequired[dict[str, NodeStateJson]]
    """This map gives each entity's state in Slurm when the alert last fired or changed."""
    rules: NotRequired[list[str]]
    """These rules made the findings."""
    outcome: NotRequired[Resolution | None]
    """The outcome says why the alert ended. Only `recovered` means that readings showed the fault to be gone."""
    nodes: NotRequired[list[str]]
    """The list has the entities, and then the nodes that an outage or a fleet shift covers."""
    knock_on: NotRequired[KnockOn]
    """This is present if flights wait for held-up aircraft. A peak and a resolved event have the highest count."""


class AlertEventJson(EventFields):
    """An alert event records that an alert has fired, changed or resolved."""

    started: NotRequired[str | None]
    """The incident first fired at this time, from which every duration is counted."""


class OperatorActJson(TypedDict):
    """An operator's act records who acknowledged or repaired something, with a comment and the wall-clock time."""

    by: str
    comment: str
    time: str


class FindingFields(TypedDict):
    """A firing finding and an incident's evidence share these fields."""

    id: str
    entity: str | None
    """The entity is null for a finding about a rack, a peer group or the whole fleet."""
    subject: str
    part: str
    rule: str
    kind: Kind
    severity: Severity
    sensors: list[str]
    summary: str
    since: str
    time: str
    """The summary, the reading and the expectation come from the step at this time."""
    reading: float | None
    expected: float | None
    silenced_by: list[str]
    """These silences together mute the finding on all its nodes. The list is empty if any node is not muted."""


class FindingJson(FindingFields):
    """A finding is what one rule found on one part of a node, or on a rack or the fleet."""

    held: bool
    """This flag is true while a fleet shift inhibits the finding."""
    acknowledged: bool


class AlertStatusFields(TypedDict):
    """These fields of a firing alert can change without a new event."""

    acknowledged: OperatorActJson | None
    """The acknowledgement is null unless it covers every finding that pages."""
    silenced_by: list[str]
    """The list of silences is empty unless they mute every finding that pages."""
    peak: AlertEventJson | None
    """The peak is the incident with each finding at its worst, dated by the finding that leads it."""
    findings: list[FindingJson]
    """The first 100 findings are listed."""


class FiringAlertJson(AlertEventJson, AlertStatusFields):
    """A firing alert has the fields of its latest event, with its present findings and what mutes them."""


class PendingFindingJson(TypedDict):
    """A pending finding has not lasted long enough to fire, or is inhibited by a fleet shift."""

    state: Literal["pending"]
    stream: str
    since: str
    held: bool
    """This flag is true while a fleet shift inhibits the finding."""
    kind: Kind
    rule: str
    part: str
    severity: Severity
    entities: list[str]
    sensors: list[str]
    summary: str


class AcceptanceJson(OperatorActJson):
    """An acceptance records that an operator declared an incident's findings to be normal."""

    id: str
    stream: str
    incident: str
    entities: list[str]
    nodes: list[str]
    sensors: list[str]
    rules: list[str]
    summary: str


class NodeHealthJson(TypedDict):
    """A node's health says whether the node is fit for a job now."""

    node: str
    state: HealthState
    """A node is ill under a warning or critical alert, even a silenced one, and unknown if nothing fresh is known."""
    summary: str
