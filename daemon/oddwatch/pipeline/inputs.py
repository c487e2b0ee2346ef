"""All that can change a stream's state. The same inputs in the same order give the same outcomes."""

from collections.abc import Iterator
from typing import Any, Protocol

import msgspec

from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.model.ending import Ending, Resolution
from oddwatch.model.frame import Frame
from oddwatch.model.sensor import Sensor
from oddwatch.model.slurm import SlurmJob, SlurmNode
from oddwatch.model.stored import stored
from oddwatch.pipeline.outcome import Outcome


@stored("data", "now batch whole_step")
class Data(msgspec.Struct):
    now: int
    batch: Any
    whole_step: bool = False


@stored("quiet", "now")
class GraceElapsed(msgspec.Struct):
    """Nothing has arrived for the grace period."""

    now: int


@stored("stall", "now seconds")
class Stall(msgspec.Struct):
    now: int
    seconds: float


@stored("accept", "now alert repaired by comment seen")
class Accept(msgspec.Struct):
    now: int
    alert: str
    repaired: bool = False
    """Then nothing is taken as normal, and a fault that is still there is found anew."""
    by: str = ""
    comment: str = ""
    seen: int | None = None
    """The time of the event that the person has read. A finding that has said something new since then fires on."""

    def ending(self) -> Ending:
        outcome: Resolution = "repaired" if self.repaired else "accepted"
        what = "was marked as repaired" if self.repaired else "was accepted as normal"
        return Ending(outcome, what, by=self.by, comment=self.comment, recorded=self.now)


@stored("undo", "now decision")
class Undo(msgspec.Struct):
    """A person takes back an acceptance or a repair."""

    now: int
    decision: str


@stored("lost", "now counts")
class Lost(msgspec.Struct):
    """What any component of the stream has dropped since the last of these, by reason."""

    now: int
    counts: dict[str, int]


@stored("abandon", "now")
class Quarantine(msgspec.Struct):
    """Stands in the journal for an input that stopped the daemon. The cause may be in the steps that it closed."""

    now: int


@stored("scheduled", "now since nodes jobs halted")
class SlurmUpdate(msgspec.Struct):
    """What has changed in Slurm, with None for what has gone."""

    now: int
    since: int
    """Steps that are older than this are of the past, of which Slurm says nothing."""
    nodes: dict[str, SlurmNode | None]
    jobs: dict[str, SlurmJob | None]
    halted: str = ""
    """Why a cap has stopped the actions, if one has."""


Input = Data | GraceElapsed | Stall | Accept | Undo | Lost | Quarantine | SlurmUpdate


@stored("inserted", "before given")
class Inserted(msgspec.Struct):
    """Stands in the journal for an input that was applied just before an earlier one."""

    before: int
    given: Input


class FrameHistory(Protocol):
    """A stream's stored frames."""

    def times(self, start: int, end: int) -> list[int]: ...

    def frame(self, time: int) -> Frame | None: ...


class Pipeline(Protocol):
    @property
    def alerts(self) -> IncidentTracker: ...

    @property
    def interval(self) -> float:
        """The usual seconds between steps."""

    @property
    def time(self) -> int | None:
        """Of the last step."""

    def apply(self, given: Input) -> Iterator[Outcome]: ...

    def patience(self, now: int) -> float | None:
        """Seconds of quiet after which a `GraceElapsed` input is due, or None if it would do nothing."""

    def waiting(self) -> int:
        """The readings or records that are in open steps."""

    def is_waiting(self) -> bool:
        """Whether steps are held open for senders that lag."""

    def names(self) -> tuple[set[str], set[str]]:
        """The entities and sensors whose product its memory grows with."""

    def decided(self) -> tuple[list[Sensor], list[dict[str, Any]]]:
        """What each sensor was taken for, and the peer groups."""

    def warnings(self) -> list[str]:
        """Of settings that do not fit the entities heard so far."""

    def resume(self, past: FrameHistory | None = None) -> Outcome:
        """Bring restored state into line with the present configuration, and with this release."""
