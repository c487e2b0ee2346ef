"""`RemoteGroup` is the daemon's handle on a peer group that lives in a shard: a checkpoint, and the calls since."""

from collections.abc import Callable
from itertools import count

import numpy as np

from oddwatch.fleet.expectations.comparison import BaselineChange
from oddwatch.model.finding import Finding
from oddwatch.model.name_index import NameIndex
from oddwatch.model.stored import RemoteRecord
from oddwatch.ray.actor import Packed, ShardCall, pack
from oddwatch_scoring.arrays import Ints, Mask

_NUMBERS = count()


class RemoteGroup(RemoteRecord):
    """`RemoteGroup` is a `GroupHandle` whose calls are sent only when the group is next scored or saved.

    The first call loads the checkpoint, so the whole list rebuilds the group in any shard.
    """

    def __init__(self, name: str, entities: list[str], calls: list[ShardCall], save_all: Callable[[], None]) -> None:
        self.number = next(_NUMBERS)
        self.name = name
        self.entities = NameIndex(entities)
        self.calls, self._save_all = calls, save_all
        self.sent = 0
        """The group's shard has had this many of the calls."""
        self.saved = 1
        """This many of the calls only restore the checkpoint."""
        self._racks: list[str | None] = [None] * len(entities)
        self._sensors = 0

    def realign(self, name: str, entities: list[str], racks: list[str | None], columns: Ints) -> None:
        self.name, self.entities.names, self._racks = name, entities, racks
        self._sensors = len(columns)
        self.call("realign", name, entities, racks, columns)

    def change_baseline(self, change: BaselineChange, finding: Finding, sensors: list[str]) -> None:
        self.call("change_baseline", change, finding, sensors)

    def forget(self, rows: Mask) -> None:
        self.call("forget", rows)

    def call(self, method: str, *arguments: object) -> None:
        """Add a call of one of `PeerGroup`'s methods, to be sent later."""
        self.calls.append(ShardCall(method, pack(arguments)))

    def restart_from(self, checkpoint: Packed) -> None:
        """Replace the calls by a new checkpoint, and by the `realign` that rebuilds what a checkpoint does not hold."""
        self.calls = [ShardCall("load", checkpoint)]
        self.call("realign", self.name, self.entities.names, self._racks, np.arange(self._sensors))
        self.sent = self.saved = len(self.calls)

    def dumped(self) -> memoryview:
        """Return the group's present state for the stream's checkpoint, asking the shards for it if it has changed."""
        if len(self.calls) > self.saved:
            self._save_all()
        return self.calls[0].packed.data
