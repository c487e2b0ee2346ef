"""Gather what the components of a stream drop, for the engine to judge."""

from collections import Counter

from oddwatch.model.drop_reasons import NO_LOSS
from oddwatch_collectors.counters import Counters

_DISK_SECONDS = 60
"""A store that cannot be written for less is not worth a page."""
_ON_ARRIVAL = "over_memory"
"""The one loss in the scoring's tally that is found before the journal."""


class LossMeter:
    """The journal runs ahead of the scoring, so each of the two asks for its own news, on its own thread."""

    def __init__(self, scoring: Counters, collectors: list[Counters]) -> None:
        self._scoring, self._collectors = scoring, collectors
        self._refused, self._dropped, self._scored = Counter[str](), Counter[str](), 0
        self._failing_since: float | None = None

    def on_arrival(self) -> dict[str, int]:
        before, self._refused = self._refused, Counter[str]()
        for tally in self._collectors:
            self._refused.update(tally.snapshot()["dropped"])
        self._refused[_ON_ARRIVAL] += self._scoring.snapshot()["dropped"].get(_ON_ARRIVAL, 0)
        return _losses(self._refused - before)

    def in_scoring(self, now: float, *, store_failing: bool) -> dict[str, int]:
        counts = self._scoring.snapshot()
        dropped = Counter[str](counts["dropped"] | {_ON_ARRIVAL: 0})
        lost = dropped - self._dropped
        self._failing_since = (self._failing_since or now) if store_failing else None
        if self._failing_since and now - self._failing_since >= _DISK_SECONDS:
            lost["unstored"] = counts["sent"] - self._scored
        self._dropped, self._scored = dropped, counts["sent"]
        return _losses(lost)


def _losses(dropped: Counter[str]) -> dict[str, int]:
    return {reason: count for reason, count in dropped.items() if count and reason not in NO_LOSS}
