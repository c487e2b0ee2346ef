"""This module remembers the incidents that have lately ended by themselves, so that a fault that returns is the same
incident, with the same id and one timeline.
"""

from collections.abc import Iterable

import msgspec

from oddwatch.alerts.incident import Incident, family
from oddwatch.model.finding import Finding
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S

_MEMORY_S = 7 * DAY_S
"""A fault that has stayed away for this long is a new one. A week is a judgement: work repeats by the week."""


Trouble = tuple[str, str, str, str]
"""A trouble is a node, a family of findings, a kind of sensor and a part."""


@stored("ended_incident", "incident troubles ended_at")
class EndedIncident(msgspec.Struct):
    """An `EndedIncident` keeps an incident that may be opened again."""

    incident: Incident
    troubles: set[Trouble]
    """These are the troubles that its findings named, as `trouble_of` gives them."""
    ended_at: float
    """This time is in observed seconds."""


def trouble_of(finding: Finding) -> Trouble | None:
    """Return what a later finding must share with this one to be the same problem, or None if it never is.

    Two rules may see one problem, and a chassis's fans are one problem whichever of them shows it. A silence, an outage
    and an error that a device reports are events, and each is an incident of its own.
    """
    if not finding.entities or finding.cause or finding.kind in ("silent", "disruption"):
        return None
    part = "" if finding.part.startswith("bank of") else finding.part
    return finding.subject, "minor" if finding.minor else family(finding.kind), finding.sensor_kind, part


@stored("recurrence", "troubles ended latest")
class Recurrence:
    """`Recurrence` holds the troubles of one stream's open incidents, and the incidents that may be opened again."""

    def __init__(self) -> None:
        self.troubles: dict[str, set[Trouble]] = {}
        self.ended: dict[str, EndedIncident] = {}
        """Both are keyed by the incident's id, and the second is in order of ending."""
        self.latest: dict[Trouble, str] = {}
        """This gives the id of the ended incident that last had each trouble."""

    def note_member(self, incident: Incident, finding: Finding) -> None:
        if trouble := trouble_of(finding):
            self.troubles.setdefault(incident.id, set()).add(trouble)

    def note_end(self, incident: Incident, now: float) -> None:
        """Remember an incident that has ended, unless a person or the config ended it. `now` is in observed seconds."""
        troubles = self.troubles.pop(incident.id, None)
        self._forget_old(now)
        if troubles and all(ended.ending.outcome in ("recovered", "expired") for ended in incident.ended.values()):
            self.ended[incident.id] = EndedIncident(msgspec.structs.replace(incident, event=None), troubles, now)
            self.latest |= dict.fromkeys(troubles, incident.id)

    def reopen(self, finding: Finding, fan_mates: Iterable[str], now: float) -> EndedIncident | None:
        """Remove and return the ended incident that last had this finding's trouble, if there is one.

        `fan_mates` are the nodes that share their fans with the finding's node, and so have the same fan troubles.
        """
        self._forget_old(now)
        if (own := trouble_of(finding)) is None:
            return None
        for node in (finding.subject, *(fan_mates if finding.sensor_kind == "fan" else ())):
            if key := self.latest.get((node, *own[1:])):
                self.troubles[key] = self.ended[key].troubles
                return self._remove(key)
        return None

    def _forget_old(self, now: float) -> None:
        while (oldest := next(iter(self.ended.values()), None)) and now - oldest.ended_at >= _MEMORY_S:
            self._remove(oldest.incident.id)

    def _remove(self, key: str) -> EndedIncident:
        old = self.ended.pop(key)
        for trouble in old.troubles:
            if self.latest.get(trouble) == key:
                del self.latest[trouble]
        return old
