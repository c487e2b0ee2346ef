"""The state machine of each finding: inactive, pending, firing."""

from collections.abc import Callable, Iterable

import msgspec

from oddwatch.model.clock import OVERDUE, SLOW_INTERVAL_S, Clock, Wait
from oddwatch.model.ending import NOT_SHOWN_RECOVERED, RECOVERED, REPORTING_AGAIN, Ending
from oddwatch.model.finding import HEALTH, INPUT, RANK, Finding, Key, Kind, RuleResult, Severity
from oddwatch.model.stored import stored
from oddwatch_collectors.times import HOUR_S, MINUTE_S

_CALM = {
    "silent": Wait(MINUTE_S, 2),
    "limit": Wait(10 * MINUTE_S, 3),
    "fleet_shift": Wait(10 * MINUTE_S, 3),
    "disruption": Wait(10 * MINUTE_S, 3),
}
_USUAL_CALM = Wait(20 * MINUTE_S, 5)
_RELAPSE = Wait(4 * HOUR_S, 50)
"""A condition that returns within this takes three times as long to clear."""
_HIDDEN = Wait(6 * HOUR_S, 6)
"""A fault that an idle node would hide expires if no job has shown it for this long."""
_PENDING_GAP = Wait(10 * MINUTE_S, 3)

_NOT_TRIED = Ending("expired", "has not been worked hard enough to be judged", NOT_SHOWN_RECOVERED)
_UNJUDGED = Ending("expired", "can no longer be judged for this", NOT_SHOWN_RECOVERED)
_ONLY_INFO = Ending("expired", "pages no more for this", "it has not recovered, and is shown as info")

Patience = Callable[[Finding], Wait | None]
"""How long an alert outlives the data to judge it. None is for as long as a passing cause lasts."""


@stored(
    "condition",
    "finding since onset began severity streak lasted seen judged calm calm_from firing relapse found "
    "raised kind shown_gone",
    version=2,
)
class Condition(msgspec.Struct):
    """Times are in watched seconds, but for `since` and `found`."""

    finding: Finding
    """The latest that was strong enough to fire."""
    since: int
    onset: int
    """The number of the step at which it began."""
    began: float
    severity: Severity = "info"
    """The highest so far, so that a reading near a boundary does not flap."""
    streak: int = 0
    lasted: float = 0.0
    seen: float = 0.0
    judged: float = 0.0
    """When a rule last had the data to say that it is not there."""
    calm: int = 0
    calm_from: float = 0.0
    firing: bool = False
    relapse: bool = False
    found: int | None = None
    """The time of the step that gave `finding`."""
    raised: int = 0
    """The time of the step at which it fired or was held back, or last grew in severity or in nodes."""
    shown_gone: bool = False
    """Whether readings have shown the fault to be gone since it was last found."""
    kind: Kind | None = None
    """The kind as which it fired. Silences and routes go by this, since a finding's own kind may flip at any step."""

    def fire(self, time: int) -> None:
        self.firing, self.raised, self.kind = True, time, self.finding.kind

    def has_lasted(self, wait: Wait | None) -> bool:
        return wait is not None and wait.is_over(self.lasted, self.streak)


@stored("conditions", "active cleared clock", version=2)
class Conditions:
    def __init__(self) -> None:
        self.active: dict[Key, Condition] = {}
        self.cleared: dict[Key, tuple[float, int]] = {}
        """When, in watched seconds and in steps."""
        self.clock = Clock()
        self._ended: dict[Key, Ending] = {}
        self._ill_parts: set[tuple[str, str]] = set()
        """The subjects, with the parts and sensors, on which the last step bore out a finding."""
        self._at_limit: set[tuple[str, str]] = set()
        """The subjects and parts that are past a limit. No other illness of such a part has recovered."""
        self._relapsing: set[str] = set()
        """The subjects on which a fault that had ended is pending again. Their other findings wait for its outcome."""

    def end(self, key: Key, ending: Ending) -> None:
        if (condition := self.active.pop(key, None)) and condition.firing:
            self._ended[key] = ending

    def take_ended(self) -> dict[Key, Ending]:
        """Return how each firing condition has ended since this was last called."""
        ended, self._ended = self._ended, {}
        return ended

    def update(self, time: int, verdicts: Iterable[RuleResult]) -> list[Condition]:
        """Return the pending conditions that this step has borne out.

        One that no verdict speaks of, for lack of data or through an error, does not clear, but may lapse.
        """
        clock = self.clock
        clock.tick(time)
        self.cleared = {
            key: (watched, count)
            for key, (watched, count) in self.cleared.items()
            if not _RELAPSE.is_over(clock.watched - watched, clock.count - count)
        }
        by_rule: dict[str, list[RuleResult]] = {}
        found: dict[Key, Condition | None] = {}
        spent: dict[Key, Finding] = {}
        for verdict in verdicts:
            by_rule.setdefault(verdict.rule, []).append(verdict)
            for finding in verdict.findings:
                if self._is_spent(finding):
                    spent[finding.key] = finding
                else:
                    found[finding.key] = self.observe(time, finding)
        borne_out = [condition for condition in found.values() if condition]
        self._ill_parts = {(c.finding.subject, name) for c in borne_out for name in _parts_of(c.finding)}
        self._at_limit = {(c.finding.subject, c.finding.part) for c in borne_out if c.finding.rule == "limit"}
        self._relapsing = {
            c.finding.subject for c in borne_out if c.relapse and not c.firing and c.finding.held_since is None
        }
        for key in [key for key in self.active if key not in found]:
            self._miss(self.active[key], by_rule.get(key[0], []), spent.get(key))
        return [condition for condition in borne_out if not condition.firing]

    def expire_unjudged(self, patience: Patience) -> None:
        """End the conditions that have gone too long without the data to judge them."""
        now = self.clock.watched
        for key, condition in list(self.active.items()):
            if unjudged := now - max(condition.seen, condition.judged):
                if self._is_on_ill_part(condition) or (wait := patience(condition.finding)) is None:
                    condition.judged = now
                elif unjudged >= wait.at(self._interval(condition.finding)):
                    self.end(key, _UNJUDGED)

    def observe(self, time: int, finding: Finding) -> Condition | None:
        """A weak finding keeps an alert firing, and counts against one that is pending."""
        now, condition = self.clock.watched, self.active.get(finding.key)
        if condition is None and finding.strength >= 1:
            condition = Condition(finding, time, self.clock.count, now, seen=now, relapse=finding.key in self.cleared)
            # The first sample stands for the time since the one before, or short steps would fire sooner than long.
            condition.lasted = min(max(finding.period, self.clock.interval or 0), SLOW_INTERVAL_S)
            self.active[finding.key] = condition
        if condition is None:
            return None
        seconds = min(now - condition.seen, OVERDUE * self._interval(finding))
        condition.seen, condition.calm, condition.shown_gone = now, 0, False
        if finding.strength < 1:
            condition.streak, condition.lasted = condition.streak - 1, max(condition.lasted - seconds, 0)
            if not condition.firing and condition.streak <= 0:
                del self.active[finding.key]
            return None
        worse = RANK[finding.severity] > RANK[condition.severity] or _has_spread(condition.finding, finding)
        if worse and condition.raised:
            condition.raised = time
        condition.finding, condition.streak, condition.lasted = (
            finding,
            condition.streak + 1,
            condition.lasted + seconds,
        )
        condition.found = time
        if not condition.firing or RANK[finding.severity] > RANK[condition.severity]:
            condition.severity = finding.severity
        return condition

    def _is_spent(self, finding: Finding) -> bool:
        """An info finding does not keep a warning or critical alert firing."""
        condition = self.active.get(finding.key)
        return (
            finding.severity == "info" and condition is not None and condition.firing and condition.severity != "info"
        )

    def _is_on_ill_part(self, condition: Condition) -> bool:
        """A fan that has stopped cannot be judged for its speed, so that finding waits until the fan turns again."""
        finding = condition.finding
        return condition.firing and any((finding.subject, name) in self._ill_parts for name in _parts_of(finding))

    def _interval(self, finding: Finding) -> float:
        """The seconds between two looks at a finding."""
        return max(finding.period, self.clock.interval or 0, 1.5 * MINUTE_S)

    def _miss(self, condition: Condition, verdicts: list[RuleResult], spent: Finding | None) -> None:
        """Count a step in which the rule did not repeat a finding, or repeated it only as info, which is `spent`."""
        finding, now = condition.finding, self.clock.watched
        unseen, interval = now - condition.seen, self._interval(finding)
        clear = any(verdict.is_clear(finding) for verdict in verdicts)
        hidden = condition.firing and not clear and any(verdict.is_hidden(finding) for verdict in verdicts)
        condition.judged = now if clear or hidden else condition.judged
        if not condition.firing:
            if clear or unseen > _PENDING_GAP.at(interval):
                del self.active[finding.key]
        elif finding.kind in HEALTH and (finding.subject, finding.part) in self._at_limit:
            condition.calm, condition.shown_gone = 0, False
        elif clear or (hidden and self._may_clear_unseen(condition, unseen >= _HIDDEN.at(interval))):
            condition.calm_from = condition.calm_from if condition.calm else now
            condition.calm += 1
            condition.shown_gone |= clear
            times = 3 if condition.relapse else 1
            if finding.subject not in self._relapsing and _CALM.get(finding.kind, _USUAL_CALM).is_over(
                (now - condition.calm_from) / times, condition.calm // times
            ):
                self.end(finding.key, _ending(condition, verdicts, spent))
                self.cleared[finding.key] = now, self.clock.count

    def _may_clear_unseen(self, condition: Condition, hidden_for_long: bool) -> bool:
        """Return whether a step that cannot show a fault counts towards its end all the same."""
        return (condition.calm > 0 or hidden_for_long) and not self._is_on_ill_part(condition)


def _parts_of(finding: Finding) -> tuple[str, ...]:
    """Return a finding's part and its sensors, or nothing for a finding about a whole node or fleet."""
    return (finding.part, *finding.sensors) if finding.part else ()


def _has_spread(before: Finding, now: Finding) -> bool:
    """Return whether an outage has more nodes. A shift is of its rack or group, whichever nodes are in that."""
    return now.kind != "fleet_shift" and now.nodes != before.nodes and not set(now.nodes) <= set(before.nodes)


def _ending(condition: Condition, verdicts: list[RuleResult], spent: Finding | None) -> Ending:
    """Return how a condition ends that has been calm for long enough."""
    finding = condition.finding
    if spent and spent.sensors[:1] == finding.sensors[:1]:
        return _ONLY_INFO
    judges = (verdict for verdict in verdicts if verdict.is_clear(finding) or verdict.is_hidden(finding))
    if unrecovered := next(filter(None, (verdict.unrecovered(finding) for verdict in judges)), None):
        return unrecovered
    if not condition.shown_gone:
        return _NOT_TRIED
    return REPORTING_AGAIN if finding.kind == "silent" and finding.subject != INPUT else RECOVERED
