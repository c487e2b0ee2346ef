"""`Retention` deletes old data by a clock of its own, so that a jump of the system clock does not empty history."""

import logging

from oddwatch.store.directory import Store
from oddwatch.store.rollup.compact import Rollups
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, format_time

log = logging.getLogger("oddwatch.store")

# These values are judgements. They trade the risk of deleting too early against keeping history a little too long.
_JUMP_MS = HOUR_MS
"""The system clock has jumped if it is further than this from the expected time."""
_STABLE_MS = DAY_MS
_SAVE_INTERVAL_MS = 10 * MINUTE_MS
_MEMO = "retention clock"


class Retention:
    """`Retention` trusts the system clock after a jump once a day has passed. A long stop looks like a jump too."""

    def __init__(self, store: Store, rollups: Rollups | None = None) -> None:
        self._store = store
        self._rollups = rollups or Rollups(store.history)
        self._trusted_time = self._saved_time = int(store.state.kv.get(_MEMO) or 0)
        self._since_jump_ms = 0

    def prune(
        self, now: int, elapsed_ms: int, retention_s: float, max_bytes: int, trend_retention_s: float = 0
    ) -> None:
        """Delete what is older than its retention, and the oldest history beyond `max_bytes`.

        `now` is the system's time in milliseconds. `elapsed_ms` is the time since the last call, by a monotonic clock.
        """
        self._advance_clock(now, elapsed_ms)
        if not self._since_jump_ms:
            self._store.history.restamp(now, _JUMP_MS)
        before = min(now, self._trusted_time) - round(retention_s * SECOND_MS)
        trends_before = before - round(max(trend_retention_s - retention_s, 0) * SECOND_MS)
        self._rollups.prune(before, trends_before, max_bytes)
        self._store.state.prune(before)

    def _advance_clock(self, now: int, elapsed_ms: int) -> None:
        self._trusted_time = (self._trusted_time or now) + elapsed_ms
        if abs(now - self._trusted_time) <= _JUMP_MS or self._since_jump_ms >= _STABLE_MS:
            self._trusted_time = now
            self._since_jump_ms = 0
        else:
            if not self._since_jump_ms:
                log.info(
                    "the system clock jumped, or the daemon was stopped for long; "
                    "retention counts from %s until the new time has been stable for 24 h",
                    format_time(self._trusted_time),
                )
            self._since_jump_ms += max(elapsed_ms, 1)
        if abs(self._trusted_time - self._saved_time) > _SAVE_INTERVAL_MS:
            self._saved_time = self._trusted_time
            self._store.state.kv.set(_MEMO, str(self._trusted_time))
