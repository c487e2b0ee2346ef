"""These schemas describe Slurm's nodes and jobs, the actions taken on nodes, and the state of the Slurm poller."""

from typing import Literal

from typing_extensions import TypedDict

from oddwatch.analytics.job_charts import Reason
from oddwatch.model.finding import Severity
from oddwatch.model.slurm import Standing


class NodeStateJson(TypedDict):
    """A node's state is what Slurm reported for the node."""

    state: str
    """The base state and its flags are joined by `+`, as in `idle+drain`."""
    standing: Standing
    """A resting node is rebooting or saving power. A failed node was taken out by a program, and not by a person."""
    reason: str


class SlurmNodeJson(NodeStateJson):
    """A Slurm node comes with the names under which the stream knows it."""

    name: str
    entities: list[str]
    """These entities of the stream stand for the node."""
    partitions: list[str]
    features: list[str]


class JobSummaryJson(TypedDict):
    """A job summary describes a Slurm job without listing its nodes."""

    id: str
    task: str
    """A task of a job array has a name such as `12_3`. The field is empty for any other job."""
    user: str
    partition: str
    name: str
    started: str | None
    size: int
    """The job runs on this many nodes."""


class AlertJobJson(JobSummaryJson):
    """An alert names each job that ran on its entities."""

    entities: list[str]
    """The job ran on these entities of the alert."""


class JobJson(JobSummaryJson):
    """A job lists its nodes, by their names in Slurm and by their names in the stream."""

    nodes: list[str]
    entities: list[str]


class JobLineJson(TypedDict):
    """A line of a job's chart has the readings of one entity, and says why it was drawn."""

    entity: str
    reason: Reason
    """An outlier is far from the job's median. The lowest and the highest are so on average over the steps."""
    values: list[float | None]


class JobChartJson(TypedDict):
    """A job's chart of one sensor has a line for each entity that matters, and a band for all the others."""

    lines: list[JobLineJson]
    """There are at most 16 lines, and the most important come first."""
    outliers: list[str]
    """These entities are at least five times as far from the job's median as the typical one, the furthest first."""
    furthest: float
    """The furthest entity is this many times as far from the job's median as the typical one."""
    alerted: bool
    """This flag is true if an alert on one of the job's entities named the sensor during the run."""
    others: int
    """This many entities have readings and no line. `low`, `middle` and `high` are their least, median and greatest."""
    low: list[float | None]
    middle: list[float | None]
    high: list[float | None]


class JobRunJson(JobJson):
    """A job's run has the readings of its nodes side by side."""

    ended: str | None
    times: list[str]
    """Up to 120 steps are spread over the run, or over the part of it that was asked for."""
    steps: int
    """The `times` were picked from this many stored steps."""
    alerted: dict[str, Severity]
    """This map gives the highest severity of each entity that was under an alert during the run."""
    series: dict[str, dict[str, list[float | None]]]
    """The readings are keyed by sensor and then by entity, and there is one for each of the `times`."""
    charts: dict[str, JobChartJson]
    """Each sensor's chart is made from all the job's entities, whatever the `limit`."""


class ActionJson(TypedDict):
    """An action is something that was done to a node, would have been done in a dry run, or was held back."""

    id: str
    time: str
    action: str
    """`drain`, `comment` and `clear` act on a node. `halt`, `reset` and `resume` change what may be done."""
    outcome: Literal["started", "done", "dry_run", "failed", "unknown", "skipped", "seen"]
    node: str | None
    alert: str | None
    detail: str
    by: str


class SlurmStatusJson(TypedDict):
    """This status says whether Slurm answers, and whether actions on nodes are allowed."""

    source: str
    state: Literal["starting", "connected", "disconnected"]
    detail: str
    """This text says why the last poll failed, and is otherwise empty."""
    answered: str | None
    """Slurm last answered at this time."""
    nodes: int
    jobs: int
    applies: bool
    """This flag is false while the stream's readings are older than what is known of Slurm."""
    action: Literal["none", "comment", "drain"]
    dry_run: bool
    max_per_hour: int
    max_total: int
    halted: str
    """This text says why a cap has stopped the actions, and is otherwise empty."""
    paused: str
    """This text says why the actions are paused for now, and is otherwise empty."""
