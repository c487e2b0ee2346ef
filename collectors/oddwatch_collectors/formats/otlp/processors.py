"""This module sums OpenTelemetry's series for each logical CPU and state into one utilisation for each node."""

from collections.abc import Iterator
from dataclasses import dataclass

from oddwatch_collectors.formats.otlp.points import MetricKind
from oddwatch_collectors.formats.series.table import MAX_SERIES

METRICS = ("system.cpu.time", "system.cpu.utilization")
SENSOR = "system_cpu_utilization"
_STATES = ("state", "cpu_mode", "system_cpu_state", "mode")
_IDLE = ("idle", "wait", "iowait")


@dataclass(slots=True)
class _Sums:
    busy: float = 0.0
    whole: float = 0.0
    count: int = 0


def state_of(tags: dict[str, str]) -> str:
    """Return the CPU state that a series measures, such as `idle`, or "" if its tags name no state."""
    return next(filter(None, map(tags.get, _STATES)), "")


class CpuUtilisation:
    """`CpuUtilisation` sums the CPU series of each node.

    A node with 128 CPUs would otherwise have about 1,000 series, and pass the stream's `max_sensors`.
    """

    def __init__(self) -> None:
        self._open: dict[tuple[int, MetricKind, int], _Sums] = {}
        self._last: dict[int, tuple[int, _Sums]] = {}

    def add(self, number: int, kind: MetricKind, state: str, time: int, value: float) -> None:
        """Add one CPU's value for one state to its node's sums at `time`.

        `number` identifies the node's utilisation series, which all its CPUs and states share.
        """
        sums = self._open.setdefault((number, kind, time), _Sums())
        sums.busy += 0 if state in _IDLE else value
        # With no state, a value is the busy share itself.
        sums.whole += value if state else 1
        sums.count += 1

    def shares(self) -> Iterator[tuple[int, int, float]]:
        """Yield the series' number, the time and the busy fraction for all that was added since the last call.

        The fraction is NaN where it cannot be known, as at a counter's first point. A counter's point that is no later
        than its previous point is skipped.
        """
        added = self._open
        self._open = {}
        if len(self._last) > MAX_SERIES:
            self._last.clear()
        for (number, kind, time), sums in sorted(added.items(), key=lambda item: item[0]):
            busy = sums.busy
            whole = sums.whole
            if kind == "total":
                then, before = self._last.get(number, (time - 1, _Sums()))
                if time <= then:
                    continue
                self._last[number] = time, sums
                # Sums over different CPUs, as when a batch is cut in two, cannot be compared.
                busy -= before.busy
                whole = whole - before.whole if sums.count == before.count else 0.0
            yield number, time, busy / whole if whole > 0 and busy >= 0 else float("nan")
