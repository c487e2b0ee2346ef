"""This module is the state machine of each finding, which goes from pending to firing, and then ends with a reason."""

from collections.abc import Callable, Iterable

import msgspec

from oddwatch.model.clock import OVERDUE_PERIODS, SLOW_INTERVAL_S, Clock, Wait
from oddwatch.model.ending import NOT_SHOWN_RECOVERED, RECOVERED, REPORTING_AGAIN, Ending
from oddwatch.model.finding import HEALTH_KINDS, INPUT_SUBJECT, RANK, Finding, Key, Kind, RuleResult, Severity
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S

# The waits below are judgements. Longer waits make fewer alerts flap, and report a recovery later.
_CLEAR_WAITS = {
    "silent": Wait(MINUTE_S, 2),
    "limit": Wait(10 * MINUTE_S, 3),
    "fleet_shift": Wait(10 * MINUTE_S, 3),
    "disruption": Wait(10 * MINUTE_S, 3),
}
_DEFAULT_CLEAR_WAIT = Wait(20 * MINUTE_S, 5)
"""A firing condition ends once its fault has been absent for the wait of its kind, or else for this wait."""
_FLAPPING_WINDOW = Wait(4 * HOUR_S, 50)
"""A condition that returns within this time is flapping, and takes `_FLAPPING_FACTOR` times as long to clear."""
_FLAPPING_FACTOR = 3
_ABSENCE_FACTOR, _MAX_ABSENCE_S = 2, DAY_S
"""A deviation that has come back must be absent for so many times as long as it last stayed away, up to this long."""
_HIDDEN_TIMEOUT = Wait(6 * HOUR_S, 6)
"""A fault that an idle node would hide expires if no job has shown it for this long."""
_PENDING_TIMEOUT = Wait(10 * MINUTE_S, 3)
"""A pending condition is dropped if its rule has not reported it for this long."""
_MIN_INTERVAL_S = 1.5 * MINUTE_S
"""The models run at most once a minute, so a finding is not expected more often than this, however short the steps."""

_NOT_TRIED = Ending("expired", "has not been worked hard enough to be judged", NOT_SHOWN_RECOVERED)
_UNJUDGED = Ending("expired", "can no longer be judged for this", NOT_SHOWN_RECOVERED)
_ONLY_INFO = Ending("expired", "pages no more for this", "it has not recovered, and is shown as info")

ExpiryPolicy = Callable[[Finding], Wait | None]
"""An expiry policy returns how long a finding stays open without the data to judge it, or None for no limit now."""


@stored(
    "condition",
    "finding since onset began severity streak lasted seen judged calm=clear_streak calm_from=clear_since firing "
    "relapse=flapping found raised kind shown_gone stayed_away",
    version=2,
)
class Condition(msgspec.Struct):
    """A `Condition` is the state of one finding from step to step, while the finding is pending or firing.

    `since`, `found` and `raised` are in milliseconds since the epoch. The other times are in observed seconds.
    """

    finding: Finding
    """This is the latest finding that was strong enough to fire."""
    since: int
    onset: int
    """This is the number of the step at which the condition began. `since` and `began` give the same moment."""
    began: float
    severity: Severity = "info"
    """Once the condition fires, this is its highest severity so far, so a reading near a boundary does not flap."""
    streak: int = 0
    lasted: float = 0.0
    """`streak` and `lasted` are the samples and the seconds that count towards firing."""
    seen: float = 0.0
    """This is when the rule last reported the finding."""
    judged: float = 0.0
    """This is when the rule last had the data to say that the fault is absent."""
    clear_streak: int = 0
    clear_since: float = 0.0
    """The fault has been absent for `clear_streak` samples, starting at this time."""
    firing: bool = False
    flapping: bool = False
    found: int | None = None
    """This is the time of the step that gave `finding`."""
    raised: int = 0
    """This is the time of the step at which the condition fired or was inhibited, or last grew in severity or nodes."""
    shown_gone: bool = False
    """This says whether readings have shown the fault to be gone since it was last found."""
    kind: Kind | None = None
    """This is the kind when the condition fired. Silences and routes use it, since a finding's kind may change."""
    stayed_away: float = 0.0
    """If the fault has opened its earlier incident again, that had been over for this many seconds."""

    def fire(self, time: int) -> None:
        self.firing = True
        self.raised = time
        self.kind = self.finding.kind

    def has_lasted(self, wait: Wait | None) -> bool:
        return wait is not None and wait.is_over(self.lasted, self.streak)

    def has_cleared(self, now: float) -> bool:
        """Return whether the fault has been absent for long enough that the condition can end."""
        wait = _CLEAR_WAITS.get(self.finding.kind, _DEFAULT_CLEAR_WAIT)
        factor = _FLAPPING_FACTOR if self.flapping else 1
        absent = now - self.clear_since
        is_deviation = self.finding.kind in ("degraded", "outlier") and not self.finding.never_baselined
        if is_deviation and absent < min(_ABSENCE_FACTOR * self.stayed_away, _MAX_ABSENCE_S):
            return False
        return wait.is_over(absent / factor, self.clear_streak // factor)

    def restart_clearing(self) -> None:
        self.clear_streak = 0
        self.shown_gone = False

    def is_ready(self) -> bool:
        """Return whether the condition has lasted long enough to open an incident, or at least to join one."""
        return self.has_lasted(self.finding.wait) or self.has_lasted(self.finding.wait_to_join)


@stored("conditions", "active cleared clock", version=2)
class Conditions:
    """`Conditions` holds a stream's pending and firing conditions by key, and advances them at each step."""

    def __init__(self) -> None:
        self.active: dict[Key, Condition] = {}
        self.cleared: dict[Key, tuple[float, int]] = {}
        """This is when each recently cleared condition ended, in observed seconds and as a step number."""
        self.clock = Clock()
        self._ended: dict[Key, Ending] = {}
        self._faulty_parts: set[tuple[str, str]] = set()
        """These are the subjects, each with a part or sensor, on which the last step confirmed a finding."""
        self._at_limit: set[tuple[str, str]] = set()
        """These subjects and parts are past a limit. No other health finding of such a part can clear."""
        self._flapping_subjects: set[str] = set()
        """On these subjects an ended fault is pending again. Their other findings cannot end until it fires or goes."""

    def end(self, key: Key, ending: Ending) -> None:
        """Remove a condition. If it was firing, `pop_ended` will return its ending."""
        if (condition := self.active.pop(key, None)) and condition.firing:
            self._ended[key] = ending

    def pop_ended(self) -> dict[Key, Ending]:
        """Return how each firing condition has ended since this was last called."""
        ended, self._ended = self._ended, {}
        return ended

    def update(self, time: int, results: Iterable[RuleResult]) -> list[Condition]:
        """Apply one step's rule results, and return the pending conditions that the step has confirmed.

        A condition that no result covers, for lack of data or through an error, does not clear, but may expire.
        """
        clock = self.clock
        clock.tick(time)
        self.cleared = {
            key: (seconds, count)
            for key, (seconds, count) in self.cleared.items()
            if not _FLAPPING_WINDOW.is_over(clock.observed_seconds - seconds, clock.count - count)
        }
        by_rule: dict[str, list[RuleResult]] = {}
        found: dict[Key, Condition | None] = {}
        downgraded: dict[Key, Finding] = {}
        for result in results:
            by_rule.setdefault(result.rule, []).append(result)
            for finding in result.findings:
                if self._is_downgraded(finding):
                    downgraded[finding.key] = finding
                else:
                    found[finding.key] = self.observe(time, finding)
        confirmed = [condition for condition in found.values() if condition]
        self._faulty_parts = {(c.finding.subject, name) for c in confirmed for name in _parts_of(c.finding)}
        self._at_limit = {(c.finding.subject, c.finding.part) for c in confirmed if c.finding.rule == "limit"}
        self._flapping_subjects = {
            c.finding.subject for c in confirmed if c.flapping and not c.firing and c.finding.held_since is None
        }
        for key in [key for key in self.active if key not in found]:
            self._miss(self.active[key], by_rule.get(key[0], []), downgraded.get(key))
        return [condition for condition in confirmed if not condition.firing]

    def expire_unjudged(self, expiry: ExpiryPolicy | None) -> None:
        """End the conditions that have gone too long without the data to judge them. With no policy, none ends."""
        now = self.clock.observed_seconds
        for key, condition in list(self.active.items()):
            unjudged = now - max(condition.seen, condition.judged)
            if not unjudged:
                continue
            timeout = expiry(condition.finding) if expiry and not self._is_on_faulty_part(condition) else None
            if timeout is None:
                condition.judged = now
            elif unjudged >= timeout.at(self._interval(condition.finding)):
                self.end(key, _UNJUDGED)

    def observe(self, time: int, finding: Finding) -> Condition | None:
        """Count one report of a finding, and return its condition, or None if the finding is weak.

        A weak finding keeps a firing condition firing, and counts against a pending condition.
        """
        now = self.clock.observed_seconds
        condition = self.active.get(finding.key)
        if condition is None and finding.strength >= 1:
            condition = Condition(finding, time, self.clock.count, now, seen=now, flapping=finding.key in self.cleared)
            # The first sample stands for the interval before it, or short steps would fire sooner than long steps.
            condition.lasted = min(max(finding.period, self.clock.interval or 0), SLOW_INTERVAL_S)
            self.active[finding.key] = condition
        if condition is None:
            return None
        seconds = min(now - condition.seen, OVERDUE_PERIODS * self._interval(finding))
        condition.seen = now
        condition.restart_clearing()
        if finding.strength < 1:
            condition.streak -= 1
            condition.lasted = max(condition.lasted - seconds, 0)
            if not condition.firing and condition.streak <= 0:
                del self.active[finding.key]
            return None
        worse = RANK[finding.severity] > RANK[condition.severity] or _has_spread(condition.finding, finding)
        if worse and condition.raised:
            condition.raised = time
        condition.finding = finding
        condition.streak += 1
        condition.lasted += seconds
        condition.found = time
        if not condition.firing or RANK[finding.severity] > RANK[condition.severity]:
            condition.severity = finding.severity
        return condition

    def _is_downgraded(self, finding: Finding) -> bool:
        """Return whether this is an info finding on a warning or critical alert, which it does not keep firing."""
        condition = self.active.get(finding.key)
        return (
            finding.severity == "info" and condition is not None and condition.firing and condition.severity != "info"
        )

    def _is_on_faulty_part(self, condition: Condition) -> bool:
        """Return whether a firing condition's part has a finding that the last step confirmed.

        For example, a stopped fan cannot be judged for its speed, so that finding waits until the fan turns again.
        """
        finding = condition.finding
        return condition.firing and any((finding.subject, name) in self._faulty_parts for name in _parts_of(finding))

    def _interval(self, finding: Finding) -> float:
        """Return the seconds that are expected between two reports of a finding."""
        return max(finding.period, self.clock.interval or 0, _MIN_INTERVAL_S)

    def _miss(self, condition: Condition, results: list[RuleResult], downgraded: Finding | None) -> None:
        """Count a step in which the rule did not repeat a finding, or repeated it only as the info `downgraded`."""
        finding, now = condition.finding, self.clock.observed_seconds
        unseen, interval = now - condition.seen, self._interval(finding)
        clear = any(result.is_clear(finding) for result in results)
        hidden = condition.firing and not clear and any(result.is_hidden(finding) for result in results)
        if clear or hidden:
            condition.judged = now
        if not condition.firing:
            if clear or unseen > _PENDING_TIMEOUT.at(interval):
                del self.active[finding.key]
        elif finding.kind in HEALTH_KINDS and (finding.subject, finding.part) in self._at_limit:
            condition.restart_clearing()
        elif clear or (hidden and self._may_clear_unseen(condition, unseen >= _HIDDEN_TIMEOUT.at(interval))):
            if not condition.clear_streak:
                condition.clear_since = now
            condition.clear_streak += 1
            condition.shown_gone |= clear
            if finding.subject not in self._flapping_subjects and condition.has_cleared(now):
                self.end(finding.key, _ending(condition, results, downgraded))
                self.cleared[finding.key] = now, self.clock.count

    def _may_clear_unseen(self, condition: Condition, hidden_for_long: bool) -> bool:
        """Return whether a step that cannot show a fault counts towards its end all the same."""
        return (condition.clear_streak > 0 or hidden_for_long) and not self._is_on_faulty_part(condition)


def _parts_of(finding: Finding) -> tuple[str, ...]:
    """Return a finding's part and its sensors, or nothing for a finding about a whole node or fleet."""
    return (finding.part, *finding.sensors) if finding.part else ()


def _has_spread(before: Finding, now: Finding) -> bool:
    """Return whether an outage has more nodes. A fleet shift covers its rack or group, whichever nodes that has."""
    return now.kind != "fleet_shift" and now.nodes != before.nodes and not set(now.nodes) <= set(before.nodes)


def _ending(condition: Condition, results: list[RuleResult], downgraded: Finding | None) -> Ending:
    """Return how a condition ends whose fault has been absent for long enough."""
    finding = condition.finding
    if downgraded and downgraded.sensors[:1] == finding.sensors[:1]:
        return _ONLY_INFO
    judges = (result for result in results if result.is_clear(finding) or result.is_hidden(finding))
    if unrecovered := next(filter(None, (result.unrecovered(finding) for result in judges)), None):
        return unrecovered
    if not condition.shown_gone:
        return _NOT_TRIED
    return REPORTING_AGAIN if finding.kind == "silent" and finding.subject != INPUT_SUBJECT else RECOVERED
