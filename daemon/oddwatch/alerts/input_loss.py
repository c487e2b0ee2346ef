"""This module implements the `loss` rule, which alerts when a stream keeps losing input before that is scored."""

from collections import Counter

from oddwatch.model.clock import Wait
from oddwatch.model.drop_reasons import DROP_REASONS
from oddwatch.model.finding import INPUT_SUBJECT, Finding, RuleResult
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S

# The constants below are judgements. They trade noticing a loss early against paging for a passing hiccup.
_FIRING_WAIT = Wait(5 * MINUTE_S, 5)
_CLEAR_WAIT = Wait(15 * MINUTE_S, 3)
_WARNING_FRACTION = 0.01
"""A loss of this fraction of the input is a warning. A smaller loss is info."""
_NAMED_CAUSES = 3
RULE = "loss"


def quarantine_finding(stream: str) -> Finding:
    """Return the finding that an input was quarantined because it stopped the daemon twice."""
    summary = (
        f"An input to the stream {stream} stopped the daemon twice. It was set aside unscored, with the readings of "
        f"the steps then open, and is kept at /api/v1/streams/{stream}/set-aside."
    )
    return Finding(rule=RULE, kind="silent", subject=INPUT_SUBJECT, summary=summary)


@stored("loss", "lost scored lulls=since_loss")
class InputLoss:
    """`InputLoss` compares the input that one stream loses with the input that the stream scores."""

    def __init__(self, stream: str) -> None:
        self._stream = stream
        self.lost: dict[str, int] = {}
        """These are the losses since the last step, by reason."""
        self.scored = 0
        """This much was scored since the last step with a loss. The count restarts once the loss has cleared."""
        self.since_loss = {"info": (0.0, 0), "warning": (0.0, 0)}
        """For each severity, these are the seconds and the steps since the last loss that was at least as severe."""

    def note(self, lost: dict[str, int]) -> None:
        """Add counts of lost input, by reason."""
        self.lost = dict(Counter(self.lost) + Counter(lost))

    def note_quarantine(self) -> Finding:
        """Count a quarantined input as a loss that has just happened, and return its finding."""
        self.since_loss = dict.fromkeys(self.since_loss, (0.0, 0))
        return quarantine_finding(self._stream)

    def causes(self) -> str:
        """Return a phrase with the commonest reasons for the losses since the last step, and their counts."""
        worst = Counter(self.lost).most_common(_NAMED_CAUSES)
        return "; ".join(f"{DROP_REASONS.get(reason, reason.replace('_', ' '))}: {n:,}" for reason, n in worst)

    def judge(self, seconds: float, scored: int) -> RuleResult:
        """Return the rule's result for a step that came `seconds` after the last, and scored this much input."""
        self.since_loss = {
            severity: (elapsed + seconds, steps + 1) for severity, (elapsed, steps) in self.since_loss.items()
        }
        if _CLEAR_WAIT.is_over(*self.since_loss["info"]):
            self.scored = 0
        self.scored += scored
        findings = []
        if lost := sum(self.lost.values()):
            share = lost / (lost + self.scored)
            summary = f"The stream {self._stream} keeps losing {share:.1%} of its input ({self.causes()})."
            finding = Finding(
                rule=RULE,
                kind="silent",
                subject=INPUT_SUBJECT,
                summary=summary,
                severity="warning" if share >= _WARNING_FRACTION else "info",
                wait=_FIRING_WAIT,
            )
            findings.append(finding)
            self.since_loss |= dict.fromkeys(("info", finding.severity), (0.0, 0))
            self.lost, self.scored = {}, 0
        return RuleResult(RULE, findings, lambda finding: _CLEAR_WAIT.is_over(*self.since_loss[finding.severity]))
