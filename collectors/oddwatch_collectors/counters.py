"""Counts of what a component took in, passed on and refused, under the same names everywhere."""

import logging
import threading
import time
from collections import Counter, deque
from typing import Any

log = logging.getLogger("oddwatch.input")

LOG_INTERVAL = 60.0
MAX_SAMPLES = 5


class Counters:
    """Safe to use from several threads. Each reason for a drop is logged at most once a minute."""

    def __init__(self, name: str, *, logged: bool = True) -> None:
        self.name = name
        self._logged = logged
        self._counts: Counter[str] = Counter()
        self._dropped: Counter[str] = Counter()
        self._samples: dict[str, deque[str]] = {}
        self._logged_at: dict[str, float] = {}
        self._lock = threading.Lock()

    def count(self, *, received: int = 0, sent: int = 0) -> None:
        with self._lock:
            self._counts["received"] += received
            self._counts["sent"] += sent

    def drop(self, reason: str, detail: str, count: int = 1) -> None:
        """`reason` becomes a metric's label, so it comes from a small fixed set. With no detail it is routine."""
        with self._lock:
            self._dropped[reason] += count
            if not detail:
                return
            self._samples.setdefault(reason, deque(maxlen=MAX_SAMPLES)).append(detail)
            self._log(reason, f"dropped ({reason}, {self._dropped[reason]} so far): {detail}")

    def refuse(self, reason: str, detail: str, count: int = 1) -> None:
        """Drop what has not yet been counted as received."""
        self.count(received=count)
        self.drop(reason, detail, count)

    def error(self, detail: str) -> None:
        with self._lock:
            self._counts["errors"] += 1
            self._log("error", detail)

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            counts = {name: self._counts[name] for name in ("received", "sent", "errors")}
            samples = [{"reason": r, "detail": d} for r, kept in self._samples.items() for d in dict.fromkeys(kept)]
            return {**counts, "dropped": dict(self._dropped), "samples": samples}

    def _log(self, reason: str, message: str) -> None:
        now = time.monotonic()
        if self._logged and now - self._logged_at.get(reason, -LOG_INTERVAL) >= LOG_INTERVAL:
            self._logged_at[reason] = now
            log.warning("%s: %s", self.name, message)
