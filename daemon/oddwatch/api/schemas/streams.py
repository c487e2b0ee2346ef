"""These schemas describe the status of a stream, with its collectors, sensors, peer groups and shards."""

from typing import Literal

from typing_extensions import TypedDict

from oddwatch.api.schemas.service import CountersJson
from oddwatch.api.schemas.slurm import SlurmStatusJson
from oddwatch.model.sensor import Direction, Role


class CollectorStatusJson(CountersJson):
    """A collector's status says whether it has its source, and what has come from that source."""

    name: str
    type: str
    source: str
    state: Literal["starting", "connected", "disconnected", "finished"]
    detail: str
    nodes: int
    """This many nodes have reported lately."""
    examples: list[str]
    """These are the names of a few of the nodes."""
    sensors: dict[str, str]
    """This map gives the unit of each sensor that has reported lately."""
    rate: float
    """This many readings or records have lately arrived each second."""


class SensorRoleJson(TypedDict):
    """A row of the sensor table says how the daemon interprets one sensor."""

    name: str
    role: Role
    part: str
    """The sensor is on this part, such as `cpu1`. The field is empty for a sensor of the whole node."""
    unit: str
    bad: Direction
    """A deviation in this direction is a sign of a fault."""
    source: Literal["catalogue", "name", "values", "config"]
    """The role was decided from this source."""
    reason: str
    """This sentence says what in that source decided the role."""
    check: str
    """The sensor feeds the check of this name, such as `memory_size`. The field is empty for any other sensor."""
    subsystem: str
    """A sensor that passes or fails belongs to this part of the node, such as `memory`."""


class MarginJson(TypedDict):
    """A margin says how far off a reading must be at this site before a rule warns of it."""

    rule: str
    text: str
    """This is a clause such as `a CPU must be 11 °C over its own baseline, or 21 °C over like nodes`."""


class PeerGroupJson(TypedDict):
    """A peer group is a set of nodes that are compared with each other."""

    name: str
    nodes: int
    examples: list[str]
    source: Literal["found", "config"]
    margins: list[MarginJson]
    """These margins have been learned from the group's own nodes."""


class ShardStatusJson(TypedDict):
    """A shard is a set of peer groups that one Ray actor scores."""

    up: bool
    """This flag is false while the daemon scores the shard in the actor's place."""
    where: str
    detail: str
    groups: list[str]
    nodes: int
    cpu_seconds: float
    sent_bytes: int
    received_bytes: int
    losses: int
    """The actor has died or failed to answer this many times."""


class AlertCountsJson(TypedDict):
    """The firing alerts of a stream are counted by severity."""

    critical: int
    warning: int
    info: int


class StreamStatusJson(TypedDict):
    """A stream's status says how far its scoring has got, and what the stream has learned about its input."""

    name: str
    kind: Literal["fleet", "records"]
    preset: Literal["flights"] | None
    state: Literal["empty", "warming_up", "live", "stale", "finished"]
    simulated: bool
    time: str | None
    """This is the time of the latest step."""
    interval: float
    """This many seconds pass between steps."""
    lag: float | None
    """The data of the latest step was this many seconds old when the step closed."""
    catching_up: bool
    """This flag is true while the stream works through past data."""
    steps: int
    """This many steps have been scored and stored since the stream started."""
    entities: int
    """This many entities reported in the latest step."""
    known: int
    """The stream knows this many entities."""
    sensors: list[str]
    sensor_table: list[SensorRoleJson]
    groups: list[PeerGroupJson]
    shards: list[ShardStatusJson]
    warnings: list[str]
    skew: dict[str, float]
    """This map gives the seconds by which an entity's clock is ahead of the fleet's, for the 50 furthest off."""
    skewed: int
    """This many entities have a clock that is off."""
    failing: list[str]
    """These scorers raised an error in the latest step."""
    scoring: CountersJson
    collectors: list[CollectorStatusJson]
    slurm: SlurmStatusJson | None
    stuck: bool
    """A stream is stuck once its scoring loop has made no progress for 120 seconds."""
    alerts: AlertCountsJson
