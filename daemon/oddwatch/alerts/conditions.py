"""The state machine of each finding: inactive, pending, firing."""

from collections.abc import Iterable

import msgspec

from oddwatch.terms.finding import RANK, Finding, Key, Severity, Verdict

_CLEAR_STEPS = {"silent": 2, "limit": 3, "fleet_shift": 3, "disruption": 3}
_DEFAULT_CLEAR_STEPS = 5
_RELAPSE_STEPS = 50
"""A condition that returns within this many steps takes three times as long to clear."""
_PENDING_GAP = 3


class Condition(msgspec.Struct):
    finding: Finding
    """The latest that was strong enough to fire."""
    since: int
    onset: int
    """The number of the step at which it began."""
    severity: Severity = "info"
    """The highest so far, so that a reading near a boundary does not flap."""
    streak: int = 0
    calm: int = 0
    unseen: int = 0
    firing: bool = False
    relapse: bool = False


class Conditions:
    def __init__(self) -> None:
        self.active: dict[Key, Condition] = {}
        self.cleared: dict[Key, int] = {}
        self.step = 0

    def update(self, time: int, verdicts: Iterable[Verdict]) -> None:
        """A condition that no verdict speaks of, for lack of data or through an error, does not clear."""
        self.step += 1
        self.cleared = {key: step for key, step in self.cleared.items() if self.step - step < _RELAPSE_STEPS}
        by_kind: dict[str, list[Verdict]] = {}
        found = set()
        for verdict in verdicts:
            by_kind.setdefault(verdict.kind, []).append(verdict)
            for finding in verdict.findings:
                found.add(finding.key)
                self.observe(time, finding)
        for key, condition in list(self.active.items()):
            if key in found:
                continue
            if any(verdict.is_clear(condition.finding) for verdict in by_kind.get(key[0], ())):
                condition.calm += 1
                needed = _CLEAR_STEPS.get(key[0], _DEFAULT_CLEAR_STEPS) * (3 if condition.relapse else 1)
                if not condition.firing:
                    del self.active[key]
                elif condition.calm >= needed:
                    del self.active[key]
                    self.cleared[key] = self.step
            elif not condition.firing:
                condition.unseen += 1
                if condition.unseen > _PENDING_GAP:
                    del self.active[key]

    def observe(self, time: int, finding: Finding) -> None:
        condition = self.active.get(finding.key)
        if finding.strength < 1:
            if condition and condition.firing:
                condition.calm = 0
            elif condition:
                del self.active[finding.key]
            return
        if condition is None:
            condition = Condition(finding, time, self.step, relapse=finding.key in self.cleared)
            self.active[finding.key] = condition
        condition.finding, condition.calm, condition.unseen = finding, 0, 0
        condition.streak += 1
        if not condition.firing or RANK[finding.severity] > RANK[condition.severity]:
            condition.severity = finding.severity

    def ripe(self) -> list[Condition]:
        """Pending conditions that have lasted long enough to join an incident, those that can open one first."""
        pending = (c for c in self.active.values() if not c.firing and not c.unseen)
        ripe = [c for c in pending if c.streak >= min(c.finding.patience, c.finding.patience_to_join)]
        return sorted(ripe, key=lambda c: (c.streak < c.finding.patience, c.onset, -c.finding.strength, c.finding.key))
