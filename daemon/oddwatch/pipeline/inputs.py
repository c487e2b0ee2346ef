"""This module defines the inputs, which are all that can change a stream's state, and are what its journal stores.

Each input has `now`, the daemon's time when the input was made, in milliseconds since the epoch.
"""

from typing import Any, Protocol

import msgspec

from oddwatch.model.ending import Ending, Resolution
from oddwatch.model.frame import Frame
from oddwatch.model.slurm import SlurmJob, SlurmNode
from oddwatch.model.stored import stored


@stored("data", "now batch whole_step")
class Data(msgspec.Struct):
    """`Data` carries a batch of readings, of records or of notes."""

    now: int
    batch: Any
    whole_step: bool = False
    """A whole step, such as one from a file, is scored as it is and does not go through the assembler."""


@stored("quiet", "now")
class GraceElapsed(msgspec.Struct):
    """`GraceElapsed` says that nothing has arrived for the grace period, so that open steps may be closed."""

    now: int


@stored("stall", "now seconds")
class Stall(msgspec.Struct):
    """`Stall` says that the stream has had no step for `seconds`, which raises an alert for the whole stream."""

    now: int
    seconds: float


@stored("accept", "now alert repaired by comment seen")
class Accept(msgspec.Struct):
    """`Accept` says that a person has accepted an alert as normal, or has marked it as repaired."""

    now: int
    alert: str
    repaired: bool = False
    """After a repair nothing is accepted as normal, and a fault that is still there is found anew."""
    by: str = ""
    comment: str = ""
    seen: int | None = None
    """The person has read the event of this time. A finding that has reported something new since then fires on."""

    def ending(self) -> Ending:
        """Return the ending that this decision gives to the alert's findings."""
        outcome: Resolution = "repaired" if self.repaired else "accepted"
        what = "was marked as repaired" if self.repaired else "was accepted as normal"
        return Ending(outcome, what, by=self.by, comment=self.comment, recorded=self.now)


@stored("undo", "now decision")
class Undo(msgspec.Struct):
    """`Undo` says that a person has withdrawn the acceptance or repair whose id is `decision`."""

    now: int
    decision: str


@stored("lost", "now counts")
class Lost(msgspec.Struct):
    """`Lost` counts, by reason, the readings that the stream has dropped since they were last reported."""

    now: int
    counts: dict[str, int]


@stored("abandon", "now")
class Quarantine(msgspec.Struct):
    """`Quarantine` replaces an input that crashed the daemon.

    The pipeline gives up its open steps, since the cause may be in a step that the input closed.
    """

    now: int


@stored("scheduled", "now since nodes jobs halted")
class SlurmUpdate(msgspec.Struct):
    """`SlurmUpdate` holds the nodes and jobs that have changed in Slurm, with None for one that has gone."""

    now: int
    since: int
    """Slurm's present state does not apply to steps that are older than this time."""
    nodes: dict[str, SlurmNode | None]
    jobs: dict[str, SlurmJob | None]
    halted: str = ""
    """This says why a cap has stopped the actions on nodes, and is empty if none has."""


Input = Data | GraceElapsed | Stall | Accept | Undo | Lost | Quarantine | SlurmUpdate


@stored("inserted", "before given=input")
class Inserted(msgspec.Struct):
    """`Inserted` journals an input that was applied out of turn, just before the input numbered `before`."""

    before: int
    input: Input


class FrameHistory(Protocol):
    """`FrameHistory` gives a resuming pipeline its stream's stored frames, from which it can relearn baselines."""

    def times(self, start: int, end: int) -> list[int]:
        """Return the times of the stored steps between `start` and `end`, in milliseconds since the epoch."""

    def frame(self, time: int) -> Frame | None:
        """Return the last frame at or before this time, if there is one."""
