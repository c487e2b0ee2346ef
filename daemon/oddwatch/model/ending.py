"""This module defines the ways in which a finding, and with it an incident, can end."""

from typing import Literal

import msgspec

from oddwatch.model.stored import stored

Resolution = Literal["recovered", "repaired", "accepted", "expired", "removed"]
"""This is the `outcome` of a resolved alert. Only `recovered` says that readings have shown the fault to be gone."""


@stored("ending", "outcome what why by comment recorded")
class Ending(msgspec.Struct, frozen=True):
    """An `Ending` holds the outcome of a finding that has ended, and the words that explain that outcome."""

    outcome: Resolution
    what: str
    """These words follow the name of the node in the sentence, such as `is back to normal`."""
    why: str = ""
    """This clause closes the sentence, such as `the reading has not recovered`."""
    by: str = ""
    comment: str = ""
    recorded: int | None = None
    """This is when a person ended the finding, in milliseconds by the daemon's clock, or None if no person did."""

    def sentence(self, name: str, duration: str = "") -> str:
        """Return a sentence such as `n1 is back to normal after 2 h.`"""
        after = f" after {duration}" if duration else ""
        return f"{name} {self.what}{after}; {self.why}." if self.why else f"{name} {self.what}{after}."


RECOVERED = Ending("recovered", "is back to normal")
REPORTING_AGAIN = Ending("recovered", "is reporting again")
NOT_SHOWN_RECOVERED = "it has not recovered as far as the readings show"
NEW_BASELINE = Ending("expired", "has a new baseline", "the reading has not recovered")
DROPPED = Ending("removed", "was dropped from the fleet")
UNWATCHED = Ending("removed", "is no longer watched for this")


def not_recovered(why: str) -> Ending:
    """Return the ending of a finding that its rule no longer reports, although the readings still show the fault."""
    return Ending("expired", "is no longer under this alert", why)
