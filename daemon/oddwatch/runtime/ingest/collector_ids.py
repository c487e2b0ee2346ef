"""Know each collector again after the config has changed, and tell it from its twin in a copy of the store."""

import hashlib
import socket
import threading
from contextlib import suppress
from itertools import count
from pathlib import Path

import msgspec

from oddwatch.store.state.database import State
from oddwatch_collectors.collector import Collector

_MAX_KEPT = 64
_BY_POSITION = "@"
"""Marks the key of a collector from before there were seats, when its name was its identity."""


class CollectorRecord(msgspec.Struct):
    """What a collector last looked like. The key stays the same through every edit."""

    type: str
    source: str
    subjects: set[str]
    settings: str
    key: str = ""
    predecessors: list[str] = []

    def likeness(self, other: "CollectorRecord") -> tuple[bool, float, bool] | None:
        shared = len(self.subjects & other.subjects) / max(len(self.subjects | other.subjects), 1)
        if self.type != other.type or not (shared or self.source == other.source):
            return None
        return self.source == other.source, shared, self.settings == other.settings


class CollectorIds:
    """The seats of one stream's collectors, by name. Blocks on the disk."""

    def __init__(self, stream: str, collectors: dict[str, Collector], state: State) -> None:
        self._stream, self._state = stream, state
        self._place = _machine(), str(state.database.path.resolve().parent)
        self._lock = threading.Lock()
        self._seats = {
            name: CollectorRecord(one.type, one.describe(), one.subjects(), _digest(one.model_dump_json()))
            for name, one in collectors.items()
        }
        saved = state.memo(f"{stream}/collectors")
        self._vacant = msgspec.json.decode(saved or "[]", type=list[CollectorRecord])
        if saved is None and stream in state.kinds():
            for name, seat in self._seats.items():
                seat.predecessors = [_BY_POSITION + name]
        self._reclaim()
        self._seat_newcomers()
        self._bequeath()

    def identity(self, name: str) -> str:
        return self._spell(self._seats[name].key)

    def predecessors(self, name: str) -> list[str]:
        return list(map(self._spell, self._seats[name].predecessors))

    def retire(self, name: str, identity: str) -> None:
        with self._lock:
            seat = self._seats[name]
            seat.predecessors = [key for key in seat.predecessors if self._spell(key) != identity]
            self.save()

    def memo_name(self, name: str, subject: str) -> str:
        return f"{self._stream}/{self._seats[name].key}/{subject}"

    def recall(self, name: str, subject: str) -> str | None:
        return self._state.memo(self.memo_name(name, subject))

    def remember(self, name: str, subject: str, text: str) -> None:
        # On a full disk each would wait in memory, and crowd out the alerts that do.
        if self._state.error is None:
            self._state.remember(self.memo_name(name, subject), text)

    def _spell(self, key: str) -> str:
        if key.startswith(_BY_POSITION):
            return f"oddwatch-{self._state.identity}-{self._stream}-{key[1:]}"
        return f"oddwatch-{self._state.identity}-{self._stream}-{_digest(*self._place, key)}"

    def _reclaim(self) -> None:
        """The most alike are paired first."""
        pairs = [
            (alike, new, old) for new in self._seats.values() for old in self._vacant if (alike := new.likeness(old))
        ]
        for _, new, old in sorted(pairs, key=lambda pair: pair[0], reverse=True):
            if not new.key and old in self._vacant:
                new.key, new.predecessors = old.key, old.predecessors
                self._vacant.remove(old)

    def _seat_newcomers(self) -> None:
        """A key follows from the settings, so that a backup from before the collector was added gives the same one."""
        taken = {key for seat in (*self._seats.values(), *self._vacant) for key in (seat.key, *seat.predecessors)}
        for seat in self._seats.values():
            keys = (_digest(seat.type, seat.source, *sorted(seat.subjects), str(twin)) for twin in count())
            seat.key = seat.key or next(key for key in keys if key not in taken)
            taken.add(seat.key)

    def _bequeath(self) -> None:
        """What a removed collector left at its source can be cleared only by another that can log in there."""
        for old in list(self._vacant):
            heirs = [(alike, new) for new in self._seats.values() if (alike := new.likeness(old)) and alike[0]]
            if heirs:
                heir = max(heirs, key=lambda pair: pair[0])[1]
                heir.predecessors = [*heir.predecessors, *old.predecessors, old.key][-_MAX_KEPT:]
                self._vacant.remove(old)

    def save(self) -> None:
        """Store the seats. Until then a config that is refused has left no trace."""
        text = msgspec.json.encode([*self._seats.values(), *self._vacant[:_MAX_KEPT]], order="deterministic").decode()
        self._state.remember(f"{self._stream}/collectors", text)


def _machine() -> str:
    """A cloned machine may keep its id, and two machines may have one name."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/etc/machine-id').read_bytes().strip().hex()}"
    return socket.gethostname()


def _digest(*parts: str) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
