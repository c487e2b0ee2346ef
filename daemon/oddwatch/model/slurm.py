"""What Slurm says of its nodes and jobs."""

from typing import Any, Literal, NamedTuple

import msgspec

from oddwatch.model.stored import stored
from oddwatch_collectors.times import format_time

PREFIX = "oddwatch:"
"""Starts every reason and comment that Oddwatch writes."""

Standing = Literal["in_service", "resting", "failed", "taken_out"]
"""Resting is rebooting or saving power. A program takes a failed node out, and a person any other."""

_OUT = frozenset({"drain", "fail", "down", "maintenance", "invalid_reg", "future"})
_RESTING = frozenset({"powered_down", "powering_down", "powering_up", "reboot_issued"})
_RESTING_IF_IDLE = frozenset({"power_down", "reboot_requested"})
_BUSY = frozenset({"allocated", "mixed", "completing"})
_AUTOMATIC = (
    PREFIX,
    "nhc:",
    "not responding",
    "node unexpectedly rebooted",
    "resumetimeout",
    "reboot timed out",
    "kill task failed",
    "prolog error",
    "epilog error",
    "batch job complete failure",
    "low realmemory",
    "low socket",
    "gres/",
)
"""Slurm writes its own reasons as root, as people do, so only their words tell them apart."""


@stored("slurm_node", "state reason partitions features")
class SlurmNode(msgspec.Struct, frozen=True):
    state: tuple[str, ...]
    """The base state and then its flags, in lower case, as slurmrestd names them. Empty if it is not known."""
    reason: str = ""
    partitions: tuple[str, ...] = ()
    features: tuple[str, ...] = ()

    @property
    def standing(self) -> Standing:
        flags = {*self.state}
        # Slurm keeps a node down while it reboots it.
        if flags & (_OUT - {"down"} if "reboot_issued" in flags else _OUT):
            return "failed" if "invalid_reg" in flags or self.reason.lower().startswith(_AUTOMATIC) else "taken_out"
        return "resting" if flags & _RESTING or (flags & _RESTING_IF_IDLE and not flags & _BUSY) else "in_service"

    @property
    def awaits_person(self) -> bool:
        """Whether it will return to service only when someone resumes it."""
        return bool({"drain", "fail"} & {*self.state}) or ("down" in self.state and self.standing == "taken_out")

    def record(self) -> dict[str, str]:
        return {"state": "+".join(self.state), "standing": self.standing, "reason": self.reason}


@stored("slurm_job", "id nodes started user partition name task")
class SlurmJob(msgspec.Struct, frozen=True):
    id: str
    nodes: tuple[str, ...]
    started: int | None = None
    user: str = ""
    partition: str = ""
    name: str = ""
    task: str = ""
    """What its owner calls a task of an array, such as `12_3`."""

    def record(self) -> dict[str, Any]:
        names = {key: getattr(self, key) for key in ("id", "task", "user", "partition", "name")}
        return names | {"started": self.started and format_time(self.started), "size": len(self.nodes)}


class NodeFault(NamedTuple):
    """What is wrong with one node alone."""

    entity: str
    alert: str | None
    """None unless it pages, and still shows."""
    summary: str
    broken: bool
    since: int
    finding: str = ""
    """The id of its finding."""
