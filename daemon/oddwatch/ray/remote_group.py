"""A peer group that lives in a shard, as the daemon holds it: a checkpoint, and a journal of the calls since."""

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
    """Calls wait in the journal until the group is next scored or saved. All of it makes the group anew anywhere."""

    def __init__(self, name: str, entities: list[str], journal: list[ShardCall], save_all: Callable[[], None]) -> None:
        self.number, self.name, self.entities = next(_NUMBERS), name, NameIndex(entities)
        self.journal, self._save_all = journal, save_all
        self.sent = 0
        """How much of the journal its shard has had."""
        self.saved = 1
        """How much of it is the checkpoint."""
        self._racks: list[str | None] = [None] * len(entities)
        self._sensors = 0

    def realign(self, name: str, entities: list[str], racks: list[str | None], columns: Ints) -> None:
        self.name, self.entities.names, self._racks, self._sensors = name, entities, racks, len(columns)
        self.call("realign", name, entities, racks, columns)

    def change_baseline(self, change: BaselineChange, finding: Finding, sensors: list[str]) -> None:
        self.call("change_baseline", change, finding, sensors)

    def forget(self, rows: Mask) -> None:
        self.call("forget", rows)

    def call(self, method: str, *arguments: object) -> None:
        self.journal.append(ShardCall(method, pack(arguments)))

    def restart_from(self, checkpoint: Packed) -> None:
        """As after any load, realigning builds what is not stored."""
        self.journal = [ShardCall("load", checkpoint)]
        self.call("realign", self.name, self.entities.names, self._racks, np.arange(self._sensors))
        self.sent = self.saved = len(self.journal)

    def dumped(self) -> memoryview:
        if len(self.journal) > self.saved:
            self._save_all()
        return self.journal[0].packed.data
