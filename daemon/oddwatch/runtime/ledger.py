"""Make a pipeline durable: a journal of its inputs, and a checkpoint of its state now and then."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from oddwatch.engine.inputs import Abandon, Data, Input, Pipeline
from oddwatch.store import aside, codec
from oddwatch.store.database import damaged
from oddwatch.store.state import State

log = logging.getLogger("oddwatch.stream")

_REPLAY_SECONDS = 1.0
"""A checkpoint is taken once replaying the journal would take this long, or ten times as long as a checkpoint."""
_JOURNAL_BYTES = 64 << 20
_ATTEMPTS = 2


class Ledger:
    def __init__(self, state: State, stream: str, kind: str) -> None:
        self._state, self._stream, self._kind = state, stream, kind
        self.mark = aside.Mark(state.database.path.with_name(stream + aside.MARK_SUFFIX))
        self.set_aside = 0
        """The readings of the input that this start has set aside."""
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
            given = self._load(blob, None)
            yield number, self._set_aside(number, given) if self._attempts(number) >= _ATTEMPTS else given
        # Inputs that a full disk kept out of the journal were announced all the same.
        self.number = max(self.number, self._state.announced(self._stream)[0])

    def append(self, inputs: list[Input]) -> tuple[int, bool]:
        """Return the first input's number, and whether all are on disk."""
        first, self.number = self.number + 1, self.number + len(inputs)
        blobs = [codec.dump(given) for given in inputs]
        self._unsaved_bytes += sum(map(len, blobs))
        stored = self._state.append(self._stream, list(enumerate(blobs, first)))
        self._broken |= not stored
        return first, stored

    @contextmanager
    def applying(self, number: int) -> Iterator[None]:
        """If the process ends within this, or an error leaves it, the next start knows the input as a suspect."""
        self.mark.set(number, self._attempts(number) + 1)
        yield
        self.mark.set()

    def spent(self, seconds: float) -> None:
        self._unsaved_seconds += seconds

    @property
    def due(self) -> bool:
        slow = self._unsaved_seconds > max(_REPLAY_SECONDS, 10 * self._checkpoint_seconds)
        return slow or self._unsaved_bytes > _JOURNAL_BYTES or (self._broken and self._state.error is None)

    def save(self, pipeline: Pipeline, applied: int | None = None) -> None:
        """`applied` is the last input that the pipeline has had, if it has not had all."""
        began = time.monotonic()
        if self._state.save_checkpoint(self._stream, self._kind, applied or self.number, codec.parts(pipeline)):
            self._broken = False
        self._unsaved_bytes, self._unsaved_seconds, self._checkpoint_seconds = (0, 0.0, time.monotonic() - began)

    def _attempts(self, number: int) -> int:
        return self.mark.found[1] if number == self.mark.found[0] else 0

    def _set_aside(self, number: int, given: Input) -> Input:
        log.error("%s: input %d has stopped the daemon twice, and is set aside", self._stream, number)
        stand_in, kept = Abandon(given.now), []
        if isinstance(given, Data):
            self.set_aside = given.batch.size()
            kept.append(aside.keep(self._stream, str(number), given.batch, given.now))
        self._state.append(self._stream, [(number, codec.dump(stand_in))], kept)
        self.mark.found = 0, 0
        return stand_in

    def _load(self, blob: bytes, blank: Pipeline | None) -> Input:
        try:
            loaded: Input = codec.load(blob, blank)
        except ValueError as error:
            raise damaged(self._state.database.path, f"stream {self._stream}: {error}") from None
        return loaded
