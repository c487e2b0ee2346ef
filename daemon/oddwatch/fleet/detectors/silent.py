"""This module holds the rule `silent`, which finds a node, many nodes at once, or a whole stream that has stopped
reporting.
"""

import numpy as np

from oddwatch.fleet.detectors.base import StreamDetector, StreamView
from oddwatch.fleet.detectors.outage import Outages, unrecovered_outage
from oddwatch.model.clock import JITTER_FRACTION, Wait
from oddwatch.model.finding import STREAM_SUBJECT, Finding, RuleResult
from oddwatch.model.phrases import listed
from oddwatch.model.stored import stored
from oddwatch_collectors.times import HOUR_S, MINUTE_S, SECOND_MS, format_duration, format_time
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid

_NEVER_MS = np.iinfo(np.int64).min


def stalled(stream: str, seconds: float, losses: str) -> Finding:
    """Return the finding for a stream that has closed no step for so long. `losses` words any loss of input."""
    length = format_duration(seconds)
    if losses:
        summary = f"The stream {stream} has closed no step for {length}, and is losing its input ({losses})."
    else:
        summary = f"The stream {stream} has delivered no readings for {length}."
    return Finding(rule=Silent.rule, kind="silent", subject=STREAM_SUBJECT, summary=summary, severity="critical")


@stored("silent", "outage=outages last=last_report_ms quiet=silent_seconds healed=closed_gaps", version=2)
class Silent(StreamDetector):
    """`Silent` reports each missing node or outage. It waits longer in a fleet where long gaps often close unaided."""

    rule = "silent"
    kinds = ("silent",)
    description = "A node, many nodes at once, or the whole stream has stopped reporting."
    advice = "Check power and network, then the collector on the Sources page, and the node's clock."

    # These values are tuned.
    MIN_WAIT = Wait(seconds=10 * MINUTE_S, samples=2)
    """A node's wait counts from its first missing report, and lasts at least this long. A reboot takes less."""
    WAIT_STEPS = 3
    """A node must also be missing from so many steps."""
    OUTAGE_WAIT = Wait(seconds=3 * MINUTE_S, samples=3)
    """An outage must last for this long, and for two of its nodes' polling periods."""
    COMMON_GAP_COUNT = 3
    COMMON_GAP_FACTOR = 1.25
    """If `COMMON_GAP_COUNT` gaps of some length have lately closed, a node's wait is this many times that length."""
    MAX_GAP = Wait(seconds=30 * MINUTE_S, samples=8)
    """A longer gap than this does not lengthen the wait."""
    GAP_MEMORY = Wait(seconds=16 * HOUR_S, samples=200)
    MAX_GAPS_KEPT = 16
    WHOLE_FLEET_FRACTION = 0.9
    """The summary of an outage names its racks unless the outage covers this fraction of the fleet."""

    def __init__(self) -> None:
        self.outages = Outages()
        self.last_report_ms = np.empty(0, np.int64)
        self.silent_seconds = np.empty(0)
        """The stream has been observed for so many seconds since each node last reported."""
        self.closed_gaps: list[tuple[float, float]] = []
        """These are the longest gaps that have lately closed, longest first, each as its length and age in seconds."""

    def expect(self, rows: Mask, last: int) -> None:
        """Expect reports again from nodes that have rejoined the fleet, which last reported at the time `last`."""
        self.last_report_ms[rows] = last

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.outages.realign(rows)
        self.last_report_ms = regrid(self.last_report_ms, _NEVER_MS, rows)
        self.silent_seconds = regrid(self.silent_seconds, 0, rows)

    def judge(self, view: StreamView) -> RuleResult:
        outages = self.outages
        alive = view.validated.reported & ~view.validated.off
        if alive.all() and not outages.affected_steps.any():
            return self._all_alive(view, alive)
        self._record_closed_gaps(view.seconds, outages.affected_seconds[alive & ~outages.in_outage])
        self.last_report_ms[alive] = view.time
        self.silent_seconds = np.where(alive, 0.0, self.silent_seconds + view.seconds)
        expected = (self.last_report_ms != _NEVER_MS) & view.must_report
        fleet_size = int(expected.sum())
        periods = np.full(len(alive), view.seconds)
        absent = np.flatnonzero(expected & ~alive)
        if len(absent):
            periods[absent] = np.maximum(view.periods(absent), view.seconds)
        overdue = ~alive & (self.silent_seconds >= JITTER_FRACTION * periods)
        outages.update(view.time, view.seconds, expected & overdue, fleet_size)

        single = np.flatnonzero((outages.affected_steps > 0) & ~outages.in_outage).tolist()
        findings = [self._node_finding(view, row, periods[row]) for row in single]
        for episode, rows in outages.episodes():
            findings.append(self._outage_finding(view, episode, rows, fleet_size, float(np.median(periods[rows]))))

        # This differs from `overdue` for a node whose polling period is not known.
        missing = ~alive & ~(self.silent_seconds < JITTER_FRACTION * periods)

        def is_clear(finding: Finding) -> bool:
            # Only a report shows that a node is back. An outage is also over when its nodes are alerted one by one.
            if finding.entities:
                return finding.subject in view.entities and bool(alive[view.entities[finding.subject]])
            rows = view.entities.positions(list(finding.nodes))
            return not len(rows) or bool((rows < 0).any() or (alive | missing)[rows].any())

        return RuleResult(
            self.rule, findings, is_clear, unrecovered=lambda f: unrecovered_outage(f, view.entities, missing)
        )

    def _all_alive(self, view: StreamView, alive: Mask) -> RuleResult:
        """Return the result for the common step in which no node is missing or has just returned."""
        self._record_closed_gaps(view.seconds, np.empty(0))
        self.last_report_ms[:] = view.time
        self.silent_seconds[:] = 0
        return RuleResult(
            self.rule,
            [],
            is_clear=lambda finding: finding.subject in view.entities or not finding.entities,
            unrecovered=lambda finding: unrecovered_outage(finding, view.entities, ~alive),
        )

    def _record_closed_gaps(self, seconds: float, gaps: Floats) -> None:
        """Age the remembered gaps by `seconds`, and add the longest of the gaps that closed at this step."""
        memory = self.GAP_MEMORY.at(seconds)
        kept = [(gap, age + seconds) for gap, age in self.closed_gaps if age < memory]
        gaps = gaps[(gaps > self.MIN_WAIT.seconds) & (gaps <= self.MAX_GAP.at(seconds))]
        if len(gaps):
            kept.append((float(gaps.max()), 0.0))
        self.closed_gaps = sorted(kept, reverse=True)[: self.MAX_GAPS_KEPT]

    def _node_finding(self, view: StreamView, row: int, period: float) -> Finding:
        entity = view.entities.names[row]
        # The fleet's clocks may have gone back since the last report.
        last = min(int(self.last_report_ms[row]), view.time - int(SECOND_MS * self.silent_seconds[row]) + 1)
        length = format_duration(max(view.time - last, 0) / SECOND_MS)
        if view.validated.off[row]:
            summary = f"{entity} has looked switched off for {length}: only its controller still answers."
        elif skew := view.skew.get(entity):
            side = "ahead" if skew > 0 else "behind"
            clock = f"its clock is {format_duration(abs(skew))} {side}"
            summary = f"{entity} has had no usable reading for {length}: {clock}."
        else:
            summary = f"{entity} has sent no reading for {length}, since {format_time(last)}, while its peers have."
        seconds = self.MIN_WAIT.at(period)
        if len(self.closed_gaps) >= self.COMMON_GAP_COUNT:
            common_gap, _ = self.closed_gaps[self.COMMON_GAP_COUNT - 1]
            seconds = max(seconds, self.COMMON_GAP_FACTOR * common_gap)
        wait = Wait(seconds, self.WAIT_STEPS)
        return Finding(rule=self.rule, kind="silent", subject=entity, entities=(entity,), summary=summary, wait=wait)

    def _outage_finding(self, view: StreamView, episode: str, rows: Ints, fleet_size: int, period: float) -> Finding:
        out = int(self.outages.in_outage.sum())
        in_all = f" In all, {out:,} of {fleet_size:,} are out." if out > len(rows) else ""
        racks = sorted({view.labels[row]["rack"] for row in rows if "rack" in view.labels[row]})
        where = ""
        if racks and len(rows) < self.WHOLE_FLEET_FRACTION * fleet_size:
            where = f" in {'racks' if len(racks) > 1 else 'rack'} {listed(racks)}"
        last = format_time(int(self.last_report_ms[rows].max()))
        return Finding(
            rule=self.rule,
            kind="silent",
            subject=STREAM_SUBJECT,
            episode=episode,
            nodes=tuple(map(view.entities.names.__getitem__, rows.tolist())),
            summary=f"{len(rows):,} of {fleet_size:,} nodes{where} stopped reporting together after {last}, "
            f"which points to a collector, a switch or the power.{in_all}",
            severity="critical",
            wait=Wait(max(self.OUTAGE_WAIT.seconds, 2 * period), self.OUTAGE_WAIT.samples),
        )
