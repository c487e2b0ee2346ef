"""All that can change a stream's state. The same inputs in the same order give the same outcomes."""

from collections.abc import Iterator
from typing import Any, Protocol

import msgspec

from oddwatch.alerts.manager import AlertManager
from oddwatch.engine.frame import Frame
from oddwatch.engine.outcome import Outcome
from oddwatch.terms.sensor import Sensor
from oddwatch.terms.stored import stored

DROP_REASONS = {
    "late": "readings that came after their step had closed",
    "ahead": "readings far ahead of the rest in time, as from a wrong clock",
    "over_limit": "readings of more names than max_entities or max_sensors allows",
    "impossible": "readings that cannot be true",
    "repeated": "records that repeat an earlier one",
    "conflicting": "readings that repeat a node, sensor and time with another value, in favour of the later",
}
"""Those worth a warning. The routine ones are `superseded` and `excluded`."""


@stored("data", "now batch whole_step")
class Data(msgspec.Struct):
    now: int
    batch: Any
    whole_step: bool = False


@stored("quiet", "now")
class Quiet(msgspec.Struct):
    """Nothing has arrived for the grace period."""

    now: int


@stored("stall", "now seconds")
class Stall(msgspec.Struct):
    now: int
    seconds: float


@stored("accept", "now alert")
class Accept(msgspec.Struct):
    now: int
    alert: str


Input = Data | Quiet | Stall | Accept


class Past(Protocol):
    """A stream's stored frames."""

    def times(self, start: int, end: int) -> list[int]: ...

    def frame(self, time: int) -> Frame | None: ...


class Pipeline(Protocol):
    @property
    def alerts(self) -> AlertManager: ...

    @property
    def interval(self) -> float:
        """The usual seconds between steps."""

    def apply(self, given: Input) -> Iterator[Outcome]: ...

    def patience(self, now: int) -> float | None:
        """Seconds of quiet after which a `Quiet` input is due, or None if it would do nothing."""

    def decided(self) -> tuple[list[Sensor], list[dict[str, Any]]]:
        """What each sensor was taken for, and the peer groups."""

    def resume(self, past: Past | None = None) -> Outcome:
        """Bring restored state into line with the present configuration, and with this release."""
