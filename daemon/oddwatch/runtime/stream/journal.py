"""Make a pipeline durable: a journal of its inputs, and a checkpoint of its state now and then."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from oddwatch.pipeline.inputs import Data, Input, Inserted, Pipeline, Quarantine
from oddwatch.store.codec import messagepack
from oddwatch.store.database import Statement, damaged
from oddwatch.store.state import quarantine
from oddwatch.store.state.database import State

log = logging.getLogger("oddwatch.stream")

_REPLAY_SECONDS, _TIMES_A_CHECKPOINT = 3.0, 40
"""A checkpoint is taken once replaying the journal would take this long, and so many times as long as a checkpoint."""
_JOURNAL_BYTES, _TIMES_ITS_SIZE = 64 << 20, 3
"""It is also taken once the journal is larger than both this and so many times the last checkpoint."""
_ATTEMPTS = 2


class Journal:
    """One thread may append while another applies and saves."""

    def __init__(self, state: State, stream: str, kind: str) -> None:
        self._state, self._stream, self._kind = state, stream, kind
        self.mark = quarantine.CrashMarker(state.database.path.with_name(stream + quarantine.MARK_SUFFIX))
        self.set_aside = 0
        """The readings of the input that this start has set aside."""
        self._number = self._applied = 0
        """The last input that was given a number, and the last that the pipeline has had."""
        self._unsaved_bytes = self._checkpoint_bytes = 0
        self._unsaved_seconds = self._checkpoint_seconds = 0.0
        self._gap = 0
        """The last input that is neither in the journal nor in the checkpoint, if there is one."""
        self._withheld: dict[str, Statement] = {}
        """After a gap, a memo would vouch for inputs that are only in memory. It waits for a checkpoint."""
        self._writing = threading.Lock()

    def restore(self, pipeline: Pipeline) -> None:
        if saved := self._state.checkpoint(self._stream):
            self._number, blob = saved
            self._load(blob, pipeline)

    def unapplied(self) -> Iterator[tuple[int, Input]]:
        """In the order in which they were applied. One that was inserted has the number of the next."""
        inputs, inserted = dict[int, Input](), dict[int, Input]()
        for number, blob in self._state.journal(self._stream):
            self._number = number
            self._unsaved_bytes += len(blob)
            if isinstance(given := self._load(blob, None), Inserted):
                inserted[given.before] = given.given
            else:
                inputs[number] = given
        for number, given in inputs.items():
            if number in inserted:
                yield number, inserted[number]
            yield number, self._set_aside(number, given) if self._attempts(number) >= _ATTEMPTS else given
        # Inputs that a full disk kept out of the journal were announced all the same.
        self._number = max(self._number, self._state.announced(self._stream)[0])

    def replayed(self) -> None:
        self._applied = self._number

    def append(self, inputs: list[Input], memos: Iterable[tuple[str, str]] = ()) -> tuple[int, bool]:
        """Return the first input's number, and whether all are on disk."""
        blobs = [messagepack.dump(given) for given in inputs]
        new = {name: State.memorise(name, text) for name, text in memos}
        with self._writing:
            first, self._number = self._number + 1, self._number + len(inputs)
            self._unsaved_bytes += sum(map(len, blobs))
            stored = self._state.append(
                self._stream, list(enumerate(blobs, first)), [] if self._gap else [*new.values()]
            )
            self._gap = self._gap if stored else self._number
            if self._gap:
                self._withheld |= new
        return first, stored

    def try_append(self, given: Input) -> int | None:
        """Return the input's number, or None if it is not on disk. The caller must then not apply it."""
        blob = messagepack.dump(given)
        with self._writing:
            if not self._state.append(self._stream, [(self._number + 1, blob)]):
                return None
            self._number += 1
            self._unsaved_bytes += len(blob)
            return self._number

    def insert(self, before: int, given: Input) -> None:
        """For the thread that applies. No sender was promised this input, so a failed write leaves no gap."""
        blob = messagepack.dump(Inserted(before, given))
        with self._writing:
            self._number += 1
            self._unsaved_bytes += len(blob)
            self._state.append(self._stream, [(self._number, blob)])

    @contextmanager
    def applying(self, number: int) -> Iterator[None]:
        """If the process ends within this, or an error leaves it, the next start knows the input as a suspect."""
        self.mark.set(number, self._attempts(number) + 1)
        yield
        self.mark.set()
        self._applied = number

    def spent(self, seconds: float) -> None:
        self._unsaved_seconds += seconds

    @property
    def due(self) -> bool:
        slow = self._unsaved_seconds > max(_REPLAY_SECONDS, _TIMES_A_CHECKPOINT * self._checkpoint_seconds)
        large = self._unsaved_bytes > max(_JOURNAL_BYTES, _TIMES_ITS_SIZE * self._checkpoint_bytes)
        return slow or large or (0 < self._gap <= self._applied and self._state.error is None)

    def save(self, pipeline: Pipeline) -> bool:
        """Take a checkpoint, between inputs. Returns whether it is on disk, with all that waited to be written."""
        began, parts = time.monotonic(), messagepack.parts(pipeline)
        with self._writing:
            mended = self._gap <= self._applied
            memos = [*self._withheld.values()] if mended else []
            stored = self._state.save_checkpoint(self._stream, self._kind, self._applied, parts, memos)
            if stored and mended:
                self._gap, self._withheld = 0, {}
            self._unsaved_bytes, self._checkpoint_bytes = 0, sum(map(len, parts))
        self._unsaved_seconds, self._checkpoint_seconds = 0.0, time.monotonic() - began
        return stored

    def _attempts(self, number: int) -> int:
        return self.mark.found[1] if number == self.mark.found[0] else 0

    def _set_aside(self, number: int, given: Input) -> Input:
        log.error("%s: input %d has stopped the daemon twice, and is set aside", self._stream, number)
        stand_in, kept = Quarantine(given.now), []
        if isinstance(given, Data):
            self.set_aside = given.batch.size()
            kept.append(quarantine.keep(self._stream, str(number), given.batch, given.now))
        self._state.append(self._stream, [(number, messagepack.dump(stand_in))], kept)
        self.mark.found = 0, 0
        return stand_in

    def _load(self, blob: bytes, blank: Pipeline | None) -> Input | Inserted:
        try:
            loaded: Input | Inserted = messagepack.load(blob, blank)
        except ValueError as error:
            raise damaged(self._state.database.path, f"stream {self._stream}: {error}") from None
        return loaded
