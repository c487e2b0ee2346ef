"""Delete what is old, by a clock that a jump of the machine's own does not carry with it."""

import logging

from oddwatch.store.directory import Store
from oddwatch.store.rollup.compact import Rollups
from oddwatch_collectors.times import format_time

log = logging.getLogger("oddwatch.store")

_TOLERANCE, _CONVINCING = 3_600_000, 86_400_000
_MEMO = "retention clock"


class Retention:
    """A time that is far from the expected one is believed once it has stood for a day. So is a long stop."""

    def __init__(self, store: Store, levels: Rollups | None = None) -> None:
        self._store, self._levels = store, levels or Rollups(store.history)
        self._believed = self._remembered = int(store.state.memo(_MEMO) or 0)
        self._doubted = 0

    def prune(self, now: int, elapsed: int, seconds: float, most_bytes: int, trend_seconds: float = 0) -> None:
        """`elapsed` is the milliseconds since the last call, on a clock that never jumps."""
        self._believed = (self._believed or now) + elapsed
        if abs(now - self._believed) <= _TOLERANCE or self._doubted >= _CONVINCING:
            self._believed, self._doubted = now, 0
        else:
            if not self._doubted:
                log.info("history is kept by the time %s until the clock has stood", format_time(self._believed))
            self._doubted += max(elapsed, 1)
        if abs(self._believed - self._remembered) > _TOLERANCE / 6:
            self._remembered = self._believed
            self._store.state.remember(_MEMO, str(self._believed))
        if not self._doubted:
            self._store.history.restamp(now, _TOLERANCE)
        before = min(now, self._believed) - round(seconds * 1000)
        self._levels.prune(before, before - round(max(trend_seconds - seconds, 0) * 1000), most_bytes)
        self._store.state.prune(before)
