"""`LossMeter` reads from a stream's counters how many readings have been dropped lately.

The counts are journalled as `Lost` inputs, from which the pipeline raises an alert if the loss goes on.
"""

from collections import Counter

from oddwatch.model.drop_reasons import NO_LOSS
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.times import MINUTE_S

_STORE_FAILURE_S = MINUTE_S
"""Readings count as unstored once the store has failed for this long. A shorter failure is judged not worth a page."""
_REFUSED_BY_ADMISSION = "over_memory"
"""This is the one reason in the scoring's counters that arises before the journal."""


class LossMeter:
    """`LossMeter` has one method for the journal writer's thread and one for the scoring's, which runs behind it."""

    def __init__(self, scoring: Counters, sinks: list[Counters]) -> None:
        self._scoring, self._sinks = scoring, sinks
        self._refused: Counter[str] = Counter()
        self._dropped: Counter[str] = Counter()
        self._scored = 0
        self._failing_since: float | None = None

    def before_journal(self) -> dict[str, int]:
        """Return how many readings the sinks and admission have dropped since the last call, by reason."""
        refused: Counter[str] = Counter()
        for counters in self._sinks:
            refused.update(counters.snapshot()["dropped"])
        refused[_REFUSED_BY_ADMISSION] += self._scoring.snapshot()["dropped"].get(_REFUSED_BY_ADMISSION, 0)
        lost = refused - self._refused
        self._refused = refused
        return _real_losses(lost)

    def in_scoring(self, now: float, *, store_failing: bool) -> dict[str, int]:
        """Return how many readings were dropped or left unstored after the journal since the last call, by reason.

        `now` is in seconds, by a monotonic clock.
        """
        counts = self._scoring.snapshot()
        dropped = Counter[str](counts["dropped"] | {_REFUSED_BY_ADMISSION: 0})
        lost = dropped - self._dropped
        if not store_failing:
            self._failing_since = None
        elif self._failing_since is None:
            self._failing_since = now
        elif now - self._failing_since >= _STORE_FAILURE_S:
            lost["unstored"] = counts["sent"] - self._scored
        self._dropped = dropped
        self._scored = counts["sent"]
        return _real_losses(lost)


def _real_losses(dropped: Counter[str]) -> dict[str, int]:
    """Leave out the reasons that lose no information, such as a repeated reading."""
    return {reason: count for reason, count in dropped.items() if count and reason not in NO_LOSS}
