"""Where a stream's peer groups live. The rest of the engine cannot tell."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Protocol, TypeVar

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.expectations.comparison import BaselineChange
from oddwatch.fleet.peers.group import GroupScores, GroupStep, PeerGroup
from oddwatch.model.finding import Finding
from oddwatch.model.name_index import NameIndex
from oddwatch_scoring.arrays import Ints, Mask


class GroupHandle(Protocol):
    """What can be done to a `PeerGroup` from afar."""

    name: str
    entities: NameIndex

    def realign(self, name: str, entities: list[str], racks: list[str | None], columns: Ints) -> None: ...

    def change_baseline(self, change: BaselineChange, finding: Finding, sensors: list[str]) -> None: ...

    def forget(self, rows: Mask) -> None: ...


_Group = TypeVar("_Group", bound=GroupHandle)


class GroupExecutor(Protocol[_Group]):
    def adopt(self, group: PeerGroup) -> _Group: ...

    def copy(self, group: _Group) -> _Group: ...

    def keep(self, groups: list[_Group]) -> None:
        """These are now all that there are."""

    def score(
        self, step: GroupStep, work: list[tuple[_Group, Ints]], watched: list[Finding]
    ) -> list[Callable[[], GroupScores]]:
        """Each group is given its rows of the step.

        Each result may raise. Its verdicts can be asked about the `watched` findings, and need answer no others.
        """


class LocalExecutor:
    def __init__(self, stream: FleetStream) -> None:
        self._stream = stream

    def adopt(self, group: PeerGroup) -> PeerGroup:
        return group

    def copy(self, group: PeerGroup) -> PeerGroup:
        return deepcopy(group, {id(self._stream): self._stream})

    def keep(self, groups: list[PeerGroup]) -> None:
        pass

    def score(
        self, step: GroupStep, work: list[tuple[PeerGroup, Ints]], watched: list[Finding]
    ) -> list[Callable[[], GroupScores]]:
        steps = step.split([rows for _, rows in work]) if len(work) > 1 else [step]
        return [partial(group.score, own) for (group, _), own in zip(work, steps, strict=False)]
