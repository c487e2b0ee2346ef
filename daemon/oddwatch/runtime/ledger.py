"""Make a pipeline durable: a journal of its inputs, and a checkpoint of its state now and then."""

import time
from collections.abc import Iterator

from oddwatch.engine.inputs import Input, Pipeline
from oddwatch.store import codec
from oddwatch.store.database import damaged
from oddwatch.store.state import State

_REPLAY_SECONDS = 1.0
"""A checkpoint is taken once replaying the journal would take this long, or ten times as long as a checkpoint."""
_JOURNAL_BYTES = 64 << 20


class Ledger:
    def __init__(self, state: State, stream: str, kind: str) -> None:
        self._state, self._stream, self._kind = state, stream, kind
        self.announced = state.announced(stream)
        self.number = 0
        self._unsaved_bytes = 0
        self._unsaved_seconds = 0.0
        self._checkpoint_seconds = 0.0
        self._broken = False

    def restore(self, pipeline: Pipeline) -> None:
        if saved := self._state.checkpoint(self._stream):
            self.number, blob = saved
            self._load(blob, pipeline)

    def unapplied(self) -> Iterator[tuple[int, Input]]:
        for number, blob in self._state.journal(self._stream):
            self.number = number
            self._unsaved_bytes += len(blob)
            yield number, self._load(blob, None)
        # Inputs that a full disk kept out of the journal were announced all the same.
        self.number = max(self.number, self.announced[0])

    def append(self, inputs: list[Input]) -> tuple[int, bool]:
        """Return the first input's number, and whether all are on disk."""
        first, self.number = self.number + 1, self.number + len(inputs)
        blobs = [codec.dump(given) for given in inputs]
        self._unsaved_bytes += sum(map(len, blobs))
        stored = self._state.append(self._stream, list(enumerate(blobs, first)))
        self._broken |= not stored
        return first, stored

    def spent(self, seconds: float) -> None:
        self._unsaved_seconds += seconds

    @property
    def due(self) -> bool:
        slow = self._unsaved_seconds > max(_REPLAY_SECONDS, 10 * self._checkpoint_seconds)
        return slow or self._unsaved_bytes > _JOURNAL_BYTES or (self._broken and self._state.error is None)

    def save(self, pipeline: Pipeline) -> None:
        began = time.monotonic()
        if self._state.save_checkpoint(self._stream, self._kind, self.number, codec.parts(pipeline)):
            self._broken = False
        self._unsaved_bytes, self._unsaved_seconds, self._checkpoint_seconds = (0, 0.0, time.monotonic() - began)

    def _load(self, blob: bytes, blank: Pipeline | None) -> Input:
        try:
            loaded: Input = codec.load(blob, blank)
        except ValueError as error:
            raise damaged(self._state.database.path, f"stream {self._stream}: {error}") from None
        return loaded
