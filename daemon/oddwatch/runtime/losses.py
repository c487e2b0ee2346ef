"""Gather what the components of a stream drop, for the engine to judge."""

from collections import Counter

from oddwatch.terms.reasons import NO_LOSS
from oddwatch_collectors.tally import Tally

_DISK_SECONDS = 60
"""A store that cannot be written for less is not worth a page."""


class LossMeter:
    def __init__(self, scoring: Tally, collectors: list[Tally]) -> None:
        """What has been counted so far is no news."""
        self._scoring, self._tallies = scoring, [scoring, *collectors]
        self._dropped, self._scored = self._counts()
        self._failing_since: float | None = None

    def news(self, now: float, *, store_failing: bool) -> dict[str, int]:
        dropped, scored = self._counts()
        lost = dropped - self._dropped
        self._failing_since = (self._failing_since or now) if store_failing else None
        if self._failing_since and now - self._failing_since >= _DISK_SECONDS:
            lost["unstored"] = scored - self._scored
        self._dropped, self._scored = dropped, scored
        return {reason: count for reason, count in lost.items() if count and reason not in NO_LOSS}

    def _counts(self) -> tuple[Counter[str], int]:
        dropped = sum((Counter(tally.snapshot()["dropped"]) for tally in self._tallies), Counter[str]())
        return dropped, self._scoring.snapshot()["sent"]
