"""`Journal` makes a pipeline durable. It stores every input before it is scored, and now and then a checkpoint.

After a restart, the last checkpoint and the inputs that follow it give the pipeline its state again.
"""

import logging
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from oddwatch.pipeline.inputs import Data, Input, Inserted, Quarantine
from oddwatch.pipeline.protocol import Pipeline
from oddwatch.store.codec import messagepack
from oddwatch.store.database import Statement, damaged
from oddwatch.store.state import quarantine
from oddwatch.store.state.database import State
from oddwatch.store.state.kv import KeyValueTable

log = logging.getLogger("oddwatch.stream")

# These limits are judgements. Lower ones shorten a restart, and spend more time and disk writes on checkpoints.
_MAX_REPLAY_S = 3.0
_REPLAY_TO_CHECKPOINT_RATIO = 40
"""A checkpoint is due once a replay would take `_MAX_REPLAY_S`, and this many times as long as a checkpoint takes."""
_MAX_JOURNAL_BYTES = 64 << 20
_JOURNAL_TO_CHECKPOINT_RATIO = 3
"""A checkpoint is also due once the journal exceeds `_MAX_JOURNAL_BYTES`, and this many times the last checkpoint."""
_MAX_CRASHES = 2
"""An input is quarantined after the daemon has died on it this often. One crash may have had another cause."""


class Journal:
    """`Journal` numbers one stream's inputs. One thread may append while another applies and takes checkpoints."""

    def __init__(self, state: State, stream: str, kind: str) -> None:
        self._state, self._stream, self._kind = state, stream, kind
        self.crash_marker = quarantine.CrashMarker(state.database.path.with_name(stream + quarantine.MARKER_SUFFIX))
        self.quarantined_readings = 0
        """The input that this start has quarantined, if any, had this many readings."""
        self.is_saved = False
        """This says whether the last checkpoint reached the disk."""
        self._last_number = 0
        self._last_applied = 0
        self._unsaved_bytes = self._checkpoint_bytes = 0
        self._unsaved_seconds = self._checkpoint_seconds = 0.0
        self._gap = 0
        """This is the number of the last input that is in neither the journal nor the checkpoint, or else 0."""
        self._withheld: dict[str, Statement] = {}
        """After a gap, a memo would vouch for inputs that are only in memory, so it waits here for a checkpoint."""
        self._writing = threading.Lock()

    def restore(self, pipeline: Pipeline) -> None:
        """Fill a new pipeline from the stream's checkpoint, if there is one. Raise InputError if that is damaged."""
        if saved := self._state.journals.checkpoint(self._stream):
            self._last_number, blob = saved
            self._load(blob, pipeline)

    def unapplied(self) -> Iterator[tuple[int, Input]]:
        """Yield the inputs after the checkpoint with their numbers, in the order in which they were applied.

        An inserted input has the number of the input that it precedes. An input that has crashed the daemon too often
        is replaced by a `Quarantine`.
        """
        inputs: dict[int, Input] = {}
        inserted: dict[int, Input] = {}
        for number, blob in self._state.journals.inputs(self._stream):
            self._last_number = number
            self._unsaved_bytes += len(blob)
            loaded = self._load(blob, None)
            if isinstance(loaded, Inserted):
                inserted[loaded.before] = loaded.input
            else:
                inputs[number] = loaded
        for number, item in inputs.items():
            if number in inserted:
                yield number, inserted[number]
            yield number, self._quarantine(number, item) if self._crashes(number) >= _MAX_CRASHES else item
        # Inputs that a full disk kept out of the journal were published all the same, so their numbers are used up.
        self._last_number = max(self._last_number, self._state.journals.published_position(self._stream)[0])

    def mark_replayed(self) -> None:
        """Record that the pipeline has had every input from `unapplied`."""
        self._last_applied = self._last_number

    def append(
        self, inputs: Sequence[Input | Inserted], memos: Iterable[tuple[str, str]] = (), *, only_if_stored: bool = False
    ) -> tuple[int, bool]:
        """Write inputs and memos in one transaction. Return the first input's number, and whether all are on disk.

        If the write fails, the inputs keep their numbers and are to be applied in memory, and a checkpoint makes up
        for them later. With `only_if_stored`, a failed write leaves no trace instead.
        """
        blobs = [messagepack.dump(item) for item in inputs]
        statements = {name: KeyValueTable.set_statement(name, text) for name, text in memos}
        with self._writing:
            first = self._last_number + 1
            together_with = [] if self._gap else list(statements.values())
            stored = self._state.journals.append(self._stream, list(enumerate(blobs, first)), together_with)
            if only_if_stored and not stored:
                return first, False
            self._last_number += len(blobs)
            self._unsaved_bytes += sum(map(len, blobs))
            if not stored:
                self._gap = self._last_number
            if self._gap:
                self._withheld |= statements
        return first, stored

    @contextmanager
    def applying(self, number: int) -> Iterator[None]:
        """Mark an input as being applied. If the process dies or an error leaves the block, a crash is counted."""
        self.crash_marker.set(number, self._crashes(number) + 1)
        yield
        self.crash_marker.set()
        self._last_applied = number

    def add_replay_time(self, seconds: float) -> None:
        """Count time that was spent on scoring, which a replay would have to spend again."""
        self._unsaved_seconds += seconds

    @property
    def is_checkpoint_due(self) -> bool:
        """Return whether a replay would be too slow, the journal is too large, or a gap in it can now be closed."""
        slow = self._unsaved_seconds > max(_MAX_REPLAY_S, _REPLAY_TO_CHECKPOINT_RATIO * self._checkpoint_seconds)
        large = self._unsaved_bytes > max(_MAX_JOURNAL_BYTES, _JOURNAL_TO_CHECKPOINT_RATIO * self._checkpoint_bytes)
        return slow or large or (0 < self._gap <= self._last_applied and self._state.error is None)

    def checkpoint(self, pipeline: Pipeline) -> None:
        """Store the pipeline's state and delete the inputs that it covers. Call this only between inputs."""
        began = time.monotonic()
        parts = messagepack.parts(pipeline)
        with self._writing:
            closes_gap = self._gap <= self._last_applied
            memos = list(self._withheld.values()) if closes_gap else []
            self.is_saved = self._state.journals.save_checkpoint(
                self._stream, self._kind, self._last_applied, parts, memos
            )
            if self.is_saved and closes_gap:
                self._gap = 0
                self._withheld = {}
            self._unsaved_bytes = 0
            self._checkpoint_bytes = sum(map(len, parts))
        self._unsaved_seconds = 0.0
        self._checkpoint_seconds = time.monotonic() - began

    def _crashes(self, number: int) -> int:
        marked_number, crashes = self.crash_marker.found
        return crashes if number == marked_number else 0

    def _quarantine(self, number: int, item: Input) -> Input:
        """Replace an input in the journal by a `Quarantine`, and keep its readings where an operator can get them."""
        log.error("%s: input %d has stopped the daemon twice, and is set aside", self._stream, number)
        replacement = Quarantine(item.now)
        kept = []
        if isinstance(item, Data):
            self.quarantined_readings = item.batch.size()
            kept.append(quarantine.keep(self._stream, str(number), item.batch, item.now))
        self._state.journals.append(self._stream, [(number, messagepack.dump(replacement))], kept)
        self.crash_marker.found = 0, 0
        return replacement

    def _load(self, blob: bytes, blank: Pipeline | None) -> Input | Inserted:
        try:
            loaded: Input | Inserted = messagepack.load(blob, blank)
        except ValueError as error:
            raise damaged(self._state.database.path, f"stream {self._stream}: {error}") from None
        return loaded
