"""`HistoryWriter` stores a stream's frames in a thread, so that in a backlog no step waits for the disk."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor

from oddwatch.model.frame import Frame
from oddwatch.store.history.frames import History
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.times import now_ms

log = logging.getLogger("oddwatch.stream")


class HistoryWriter:
    """`HistoryWriter` writes one frame at a time. A replay restores a lost one, so call `flush` before a checkpoint."""

    def __init__(self, history: History, stream: str, counters: Counters) -> None:
        self._history, self._stream, self._counters = history, stream, counters
        self._writer = ThreadPoolExecutor(1, f"history {stream}")
        self._writing: Future[None] | None = None
        self.count = 0
        """This many frames have been stored, skipped or lost to an error."""

    def write(self, frame: Frame, *, overwrite: bool) -> None:
        """Wait for the previous frame, and start storing this one. Only `overwrite` replaces a stored step."""
        self.flush()
        self._writing = self._writer.submit(self._write, frame, overwrite)

    def flush(self) -> None:
        """Wait until history has every frame. Raise MemoryError if storing the last frame ran out of memory."""
        if writing := self._writing:
            self._writing = None
            writing.result()

    def _write(self, frame: Frame, overwrite: bool) -> None:
        try:
            if overwrite or not self._history.times(self._stream, frame.time, frame.time, 1):
                self._history.add(self._stream, frame, now_ms())
        except MemoryError:
            raise
        except Exception as error:
            log.debug("%s: storing a step failed", self._stream, exc_info=True)
            self._counters.error(f"storing a step failed with {error!r}")
        self.count += 1
