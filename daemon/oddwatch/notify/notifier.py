"""`Notifier` is the base class of the `[[notifier]]` tables, and holds the keys that route findings to a notifier.

Each type of notifier is a subclass in `oddwatch.notify.receivers`, which adds its own keys and builds its receivers.
"""

from typing import ClassVar

from oddwatch.config.rule_names import RuleName
from oddwatch.config.stream import Name
from oddwatch.model.event import Evidence
from oddwatch.model.finding import RANK, Kind, Severity
from oddwatch.notify.receiver import Linker, Receiver
from oddwatch_collectors.settings import Settings


class Notifier(Settings):
    """Every type of notifier has these keys.

    A finding is sent to the notifier only if it fits all of `streams`, `kinds`, `rules` and `min_severity`.
    """

    type: str
    """The type says what sort of receiver the alerts are sent to."""
    name: Name | None = None
    """The status, the metrics and the log call the notifier by this name, which is its type by default.
    Two notifiers of one type need names. A queue follows its receiver's URL, so renaming a notifier loses nothing."""
    streams: list[str] = []
    """Only findings of these streams are sent. An empty list means every stream."""
    kinds: list[Kind] = []
    """Only findings of these kinds are sent. An empty list means every kind."""
    rules: list[RuleName] = []
    """Only findings of these rules are sent. An empty list means every rule."""
    min_severity: Severity = "warning"
    """Only findings of this severity or a higher one are sent."""

    pages_until_resolved: ClassVar[bool] = False
    """This is true if the receiver keeps paging for an alert until it is told that the alert has resolved."""

    @property
    def title(self) -> str:
        """Return the notifier's name, or its type if it has no name."""
        return self.name or self.type

    def wants(self, stream: str, finding: Evidence) -> bool:
        """Return whether a finding of this stream fits the notifier's route."""
        return (
            RANK[finding.severity] >= RANK[self.min_severity]
            and (not self.streams or stream in self.streams)
            and (not self.kinds or finding.kind in self.kinds)
            and (not self.rules or finding.rule in self.rules)
        )

    def receivers(self, link: Linker) -> list[Receiver]:
        """Build a receiver for each of the notifier's addresses, without connecting. Every subclass implements this.

        Each receiver gets a queue of its own, so a receiver that is down delays no other.
        """
        raise NotImplementedError

    def named_receivers(self, link: Linker) -> dict[str, Receiver]:
        """Build the receivers, and name them by their positions, as in `apprise`, `apprise/2` and `apprise/3`."""
        return {
            self.title if number == 1 else f"{self.title}/{number}": receiver
            for number, receiver in enumerate(self.receivers(link), 1)
        }
