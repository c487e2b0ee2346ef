"""What every place that notices go to has in common."""

from collections.abc import Callable, Set

import msgspec

from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import Severity


class Notification(msgspec.Struct, omit_defaults=True):
    event: AlertEvent
    previous: Severity | None = None
    """What this receiver was last told of the alert."""
    settled: set[str] = set()
    """Where a receiver has several targets: those that have taken it, or rejected it for good."""


class DeliveryError(Exception):
    """The receiver is down, or its settings are wrong, so any other notice would fail too. Holds no secret."""

    wait = 0.0
    """The seconds that the receiver asked for before the next try."""


class AmbiguousFailure(DeliveryError):
    """The receiver is up, and does not say whether this notice is to blame."""


class PermanentFailure(DeliveryError):
    """This notice is to blame, so it is not tried again."""


class TooLarge(PermanentFailure):
    pass


class PartialFailure(DeliveryError):
    """Some of a receiver's targets are done with the notice, and these are not."""

    def __init__(self, message: str, targets: Set[str]) -> None:
        super().__init__(message)
        self.targets = targets


class Receiver:
    """One place that notices go to, in order."""

    address: str
    """The URL by which it is known again after the config has changed. It may hold secrets."""
    refresh_interval: float | None = None

    async def send(self, notice: Notification, down: Set[str] = frozenset()) -> None:
        """Leaves out the targets that are down, as named by `PartialFailure`. Raises DeliveryError."""
        raise NotImplementedError

    async def refresh(self, firing: list[AlertEvent]) -> None:
        """For a receiver that forgets an alert unless it is told again."""

    async def close(self) -> None:
        """Close the connection that is kept between notices, if there is one."""


Linker = Callable[[AlertEvent], str]
"""Gives the full address of an alert on the dashboard."""
