"""Fold the host metrics' series for each logical CPU and state into one load a node."""

from collections.abc import Iterator
from dataclasses import dataclass

from oddwatch_collectors.formats.otlp.points import Kind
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
    return next(filter(None, map(tags.get, _STATES)), "")


class Processors:
    """A node with 128 CPUs has a thousand such series, which would crowd out its sensors."""

    def __init__(self) -> None:
        self._open: dict[tuple[int, Kind, int], _Sums] = {}
        self._last: dict[int, tuple[int, _Sums]] = {}

    def add(self, number: int, kind: Kind, state: str, time: int, value: float) -> None:
        sums = self._open.setdefault((number, kind, time), _Sums())
        sums.busy += 0 if state in _IDLE else value
        # With no state, a value is the busy share itself.
        sums.whole += value if state else 1
        sums.count += 1

    def shares(self) -> Iterator[tuple[int, int, float]]:
        """The series, the time and the busy share, of what was added since the last call."""
        added, self._open = self._open, {}
        if len(self._last) > MAX_SERIES:
            self._last.clear()
        for (number, kind, time), sums in sorted(added.items(), key=lambda item: item[0]):
            busy, whole = sums.busy, sums.whole
            if kind == "total":
                then, before = self._last.get(number, (time - 1, _Sums()))
                if time <= then:
                    continue
                self._last[number] = time, sums
                # Sums over different CPUs, as when a batch is cut in two, cannot be compared.
                busy, whole = busy - before.busy, (whole - before.whole) * (sums.count == before.count)
            yield number, time, busy / whole if whole > 0 and busy >= 0 else float("nan")
