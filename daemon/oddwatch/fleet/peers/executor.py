"""This module defines where peer groups are scored: in this process or, through `oddwatch.ray`, in Ray's actors."""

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
    """A `GroupHandle` has the methods of `PeerGroup` that can be called wherever the group is held."""

    name: str
    entities: NameIndex

    def realign(self, name: str, entities: list[str], racks: list[str | None], columns: Ints) -> None: ...

    def change_baseline(self, change: BaselineChange, finding: Finding, sensors: list[str]) -> None: ...

    def forget(self, rows: Mask) -> None: ...


_Group = TypeVar("_Group", bound=GroupHandle)


class GroupExecutor(Protocol[_Group]):
    """A `GroupExecutor` holds a stream's peer groups and scores them. The scorer cannot tell where that happens."""

    def adopt(self, group: PeerGroup) -> _Group:
        """Take over a group that was made or loaded in this process, and return the handle to use from now on."""

    def copy(self, group: _Group) -> _Group:
        """Return a handle to a new group that starts with all that `group` has learned."""

    def keep(self, groups: list[_Group]) -> None:
        """Release every group except these."""

    def score(
        self, step: GroupStep, work: list[tuple[_Group, Ints]], open_findings: list[Finding]
    ) -> list[Callable[[], GroupScores]]:
        """Score each group on its rows of the step, and return for each a function that gives its scores or raises.

        The rule results in the scores must answer questions about the `open_findings`, and need answer no others.
        """


class LocalExecutor:
    """`LocalExecutor` is the `GroupExecutor` that holds and scores the groups in this process."""

    def __init__(self, stream: FleetStream) -> None:
        self._stream = stream

    def adopt(self, group: PeerGroup) -> PeerGroup:
        return group

    def copy(self, group: PeerGroup) -> PeerGroup:
        return deepcopy(group, {id(self._stream): self._stream})

    def keep(self, groups: list[PeerGroup]) -> None:
        pass

    def score(
        self, step: GroupStep, work: list[tuple[PeerGroup, Ints]], open_findings: list[Finding]
    ) -> list[Callable[[], GroupScores]]:
        steps = step.split([rows for _, rows in work]) if len(work) > 1 else [step]
        return [partial(group.score, own) for (group, _), own in zip(work, steps, strict=False)]
