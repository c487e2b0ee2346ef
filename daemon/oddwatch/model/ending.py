"""Why a finding, and with it an incident, has ended."""

from typing import Literal

import msgspec

from oddwatch.model.stored import stored

Resolution = Literal["recovered", "repaired", "accepted", "expired", "removed"]
"""The `outcome` of a resolved alert. Only `recovered` says that readings have shown the fault to be gone."""


@stored("ending", "outcome what why by comment recorded")
class Ending(msgspec.Struct, frozen=True):
    outcome: Resolution
    what: str
    """The words that follow the name of the node in the sentence, such as `is back to normal`."""
    why: str = ""
    """A clause that closes the sentence, such as `the reading has not recovered`."""
    by: str = ""
    comment: str = ""
    recorded: int | None = None
    """When a person ended the finding, by the daemon's clock. It is None for an ending that no person asked for."""

    def sentence(self, name: str, duration: str = "") -> str:
        after = f" after {duration}" if duration else ""
        return f"{name} {self.what}{after}; {self.why}." if self.why else f"{name} {self.what}{after}."


RECOVERED = Ending("recovered", "is back to normal")
REPORTING_AGAIN = Ending("recovered", "is reporting again")
NOT_SHOWN_RECOVERED = "it has not recovered as far as the readings show"
NEW_BASELINE = Ending("expired", "has a new baseline", "the reading has not recovered")
DROPPED = Ending("removed", "was dropped from the fleet")
UNWATCHED = Ending("removed", "is no longer watched for this")


def not_recovered(why: str) -> Ending:
    """Return the ending of a finding that its rule reports no more, although the readings still show the fault."""
    return Ending("expired", "is no longer under this alert", why)
