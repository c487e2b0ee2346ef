"""`CollectorIds` gives each collector an identity that survives edits of the config, such as for an MQTT session.

The identity also depends on the machine and the state directory, so that a copy of the store takes over no session.
"""

import hashlib
import socket
import threading
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

import msgspec

from oddwatch.store.state.database import State
from oddwatch_collectors.collector import Collector

_MAX_KEPT = 64
"""This bounds the records of removed collectors that are stored, and the predecessors of each collector."""
_LEGACY_PREFIX = "@"
"""This prefix marks a key from an earlier release, in which a collector's name was its identity."""


class _Likeness(NamedTuple):
    same_source: bool
    shared_subjects_fraction: float
    same_settings: bool


class CollectorRecord(msgspec.Struct):
    """A `CollectorRecord` is the stored description of a collector. Its key stays the same through every edit."""

    type: str
    source: str
    subjects: set[str]
    settings: str
    key: str = ""
    predecessors: list[str] = []

    def likeness(self, other: "CollectorRecord") -> _Likeness | None:
        """Return a value that sorts higher for a closer match, or None if the two cannot be the same collector."""
        shared = len(self.subjects & other.subjects) / max(len(self.subjects | other.subjects), 1)
        if self.type != other.type or not (shared or self.source == other.source):
            return None
        return _Likeness(self.source == other.source, shared, self.settings == other.settings)


class CollectorIds:
    """`CollectorIds` has the identities and stored texts of one stream's collectors, by name. It blocks on the disk."""

    def __init__(self, stream: str, collectors: dict[str, Collector], state: State) -> None:
        self._stream, self._state = stream, state
        self._location = _machine(), str(state.database.path.resolve().parent)
        self._lock = threading.Lock()
        self._records = {
            name: CollectorRecord(
                collector.type, collector.describe(), collector.subjects(), _digest(collector.model_dump_json())
            )
            for name, collector in collectors.items()
        }
        saved = state.kv.get(f"{stream}/collectors")
        self._unused = msgspec.json.decode(saved or "[]", type=list[CollectorRecord])
        if saved is None and stream in state.journals.stream_kinds():
            for name, record in self._records.items():
                record.predecessors = [_LEGACY_PREFIX + name]
        self._match_earlier_records()
        self._assign_new_keys()
        self._reassign_sessions()

    def identity(self, name: str) -> str:
        """Return the id under which the collector of this name presents itself to its source."""
        return self._identity_of(self._records[name].key)

    def predecessors(self, name: str) -> list[str]:
        """Return the identities, no longer in use, under which the collector's source may still keep a session."""
        return list(map(self._identity_of, self._records[name].predecessors))

    def retire(self, name: str, identity: str) -> None:
        """Remove an identity from the collector's predecessors, and store the change."""
        with self._lock:
            record = self._records[name]
            record.predecessors = [key for key in record.predecessors if self._identity_of(key) != identity]
            self.save()

    def memo_name(self, name: str, subject: str) -> str:
        """Return the key under which the store keeps the collector's text on this subject."""
        return f"{self._stream}/{self._records[name].key}/{subject}"

    def recall(self, name: str, subject: str) -> str | None:
        """Return the collector's stored text on this subject, if there is one."""
        return self._state.kv.get(self.memo_name(name, subject))

    def remember(self, name: str, subject: str, text: str) -> None:
        """Store a collector's text, except on a full disk, where it would compete with alerts to wait in memory."""
        if self._state.error is None:
            self._state.kv.set(self.memo_name(name, subject), text)

    def _identity_of(self, key: str) -> str:
        if key.startswith(_LEGACY_PREFIX):
            return f"oddwatch-{self._state.identity}-{self._stream}-{key[1:]}"
        return f"oddwatch-{self._state.identity}-{self._stream}-{_digest(*self._location, key)}"

    def _match_earlier_records(self) -> None:
        """Give each collector the key of the stored record that it most resembles, the closest pairs first."""
        pairs = []
        for new in self._records.values():
            for old in self._unused:
                if likeness := new.likeness(old):
                    pairs.append((likeness, new, old))
        for _, new, old in sorted(pairs, key=lambda pair: pair[0], reverse=True):
            if not new.key and old in self._unused:
                new.key, new.predecessors = old.key, old.predecessors
                self._unused.remove(old)

    def _assign_new_keys(self) -> None:
        """Derive a new collector's key from its settings, so that a backup from before it gives the same key."""
        records = [*self._records.values(), *self._unused]
        in_use = {key for record in records for key in (record.key, *record.predecessors)}
        for record in self._records.values():
            if not record.key:
                keys = (_digest(record.type, record.source, *sorted(record.subjects), str(n)) for n in count())
                record.key = next(key for key in keys if key not in in_use)
                in_use.add(record.key)

    def _reassign_sessions(self) -> None:
        """Pass each removed collector's identities to one with the same source, which can log in and clear them."""
        for old in list(self._unused):
            candidates = []
            for new in self._records.values():
                likeness = new.likeness(old)
                if likeness and likeness.same_source:
                    candidates.append((likeness, new))
            if candidates:
                _, successor = max(candidates, key=lambda pair: pair[0])
                successor.predecessors = [*successor.predecessors, *old.predecessors, old.key][-_MAX_KEPT:]
                self._unused.remove(old)

    def save(self) -> None:
        """Store the records. Until this is called, a config that is refused leaves no trace."""
        text = msgspec.json.encode([*self._records.values(), *self._unused[:_MAX_KEPT]], order="deterministic").decode()
        self._state.kv.set(f"{self._stream}/collectors", text)


def _machine() -> str:
    """Return the host name with the machine id, since a clone may keep its id and two machines may share a name."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/etc/machine-id').read_bytes().strip().hex()}"
    return socket.gethostname()


def _digest(*parts: str) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
