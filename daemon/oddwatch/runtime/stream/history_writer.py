"""Write a stream's frames to history in a thread, so that in a backlog the next step does not wait for the disk."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor

from oddwatch.model.frame import Frame
from oddwatch.store.history.frames import History
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.times import now_ms

log = logging.getLogger("oddwatch.stream")


class HistoryWriter:
    """One frame at most is on its way. After a crash the replay stores it, so `settle` before a checkpoint."""

    def __init__(self, history: History, stream: str, tally: Counters) -> None:
        self._history, self._stream, self._tally = history, stream, tally
        self._writer = ThreadPoolExecutor(1, f"keep {stream}")
        self._writing: Future[None] | None = None
        self.count = 0
        """Of the frames that have been dealt with."""

    def keep(self, frame: Frame, *, overwrite: bool) -> None:
        self.settle()
        self._writing = self._writer.submit(self._write, frame, overwrite)

    def settle(self) -> None:
        """Wait until history has every frame. Raises MemoryError if the last met with one."""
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
            self._tally.error(f"storing a step failed with {error!r}")
        self.count += 1
