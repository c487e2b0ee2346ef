"""Input that keeps being lost on its way to a step, for whatever reason."""

from collections import Counter

from oddwatch.model.clock import Wait
from oddwatch.model.drop_reasons import DROP_REASONS
from oddwatch.model.finding import INPUT, Finding, RuleResult
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S

_LASTING = Wait(5 * MINUTE_S, 5)
_LULL = Wait(15 * MINUTE_S, 3)
_PAGING_SHARE = 0.01
RULE = "loss"


def quarantine_finding(stream: str) -> Finding:
    summary = (
        f"An input to the stream {stream} stopped the daemon twice. It was set aside unscored, with the readings of "
        f"the steps then open, and is kept at /api/v1/streams/{stream}/set-aside."
    )
    return Finding(rule=RULE, kind="silent", subject=INPUT, summary=summary)


@stored("loss", "lost scored lulls")
class InputLoss:
    def __init__(self, stream: str) -> None:
        self._stream = stream
        self.lost: dict[str, int] = {}
        """By reason, since the last step."""
        self.scored = 0
        """Since the last step with a loss, but no longer than a lull."""
        self.lulls = {"info": (0.0, 0), "warning": (0.0, 0)}
        """The seconds and steps since a loss of that severity, or a worse one."""

    def note(self, lost: dict[str, int]) -> None:
        self.lost = dict(Counter(self.lost) + Counter(lost))

    def alarm(self) -> Finding:
        self.lulls = dict.fromkeys(self.lulls, (0.0, 0))
        return quarantine_finding(self._stream)

    def causes(self) -> str:
        worst = Counter(self.lost).most_common(3)
        return "; ".join(f"{DROP_REASONS.get(reason, reason.replace('_', ' '))}: {n:,}" for reason, n in worst)

    def judge(self, seconds: float, scored: int) -> RuleResult:
        self.lulls = {severity: (calm + seconds, steps + 1) for severity, (calm, steps) in self.lulls.items()}
        self.scored = scored + self.scored * (not _LULL.is_over(*self.lulls["info"]))
        findings = []
        if lost := sum(self.lost.values()):
            share = lost / (lost + self.scored)
            summary = f"The stream {self._stream} keeps losing {share:.1%} of its input ({self.causes()})."
            finding = Finding(
                rule=RULE,
                kind="silent",
                subject=INPUT,
                summary=summary,
                severity="warning" if share >= _PAGING_SHARE else "info",
                wait=_LASTING,
            )
            findings.append(finding)
            self.lulls |= dict.fromkeys(("info", finding.severity), (0.0, 0))
            self.lost, self.scored = {}, 0
        return RuleResult(RULE, findings, lambda finding: _LULL.is_over(*self.lulls[finding.severity]))
