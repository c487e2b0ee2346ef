"""A node, or the whole stream, that has stopped reporting."""

import numpy as np

from oddwatch.fleet.detectors.base import StreamDetector, StreamView
from oddwatch.fleet.detectors.outage import Outages, left_behind
from oddwatch.model.clock import JITTER, Wait
from oddwatch.model.finding import STREAM, Finding, RuleResult
from oddwatch.model.phrases import listed
from oddwatch.model.stored import stored
from oddwatch_collectors.times import HOUR_S, MINUTE_S, format_duration, format_time
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid

_LEAST, _MOST = Wait(10 * MINUTE_S, 2), Wait(30 * MINUTE_S, 8)
"""From the first report that is missed. A reboot takes less."""
_CROWD = Wait(3 * MINUTE_S, 3)
_COMMON_GAPS = 3
_GAP_MEMORY = Wait(16 * HOUR_S, 200)
_NEVER = np.iinfo(np.int64).min


def stalled(stream: str, seconds: float, losses: str) -> Finding:
    length = format_duration(seconds)
    said = f"has closed no step for {length}, and is losing its input ({losses})"
    summary = f"The stream {stream} {said if losses else f'has delivered no readings for {length}'}."
    return Finding(rule="silent", kind="silent", subject=STREAM, summary=summary, severity="critical")


@stored("silent", "outage last quiet healed", version=2)
class Silent(StreamDetector):
    """Waits longer in a fleet where long gaps are common and close by themselves."""

    rule, kinds = "silent", ("silent",)

    def __init__(self) -> None:
        self.outage = Outages()
        self.last = np.empty(0, np.int64)
        self.quiet = np.empty(0)
        """Watched seconds since each entity last reported."""
        self.healed: list[tuple[float, float]] = []
        """The longest gaps that have closed lately, each with the seconds since."""

    def expect(self, rows: Mask, last: int) -> None:
        """Miss these entities again, as last heard at the time `last`. They have no readings of their own yet."""
        self.last[rows] = last

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.outage.realign(rows)
        self.last, self.quiet = regrid(self.last, _NEVER, rows), regrid(self.quiet, 0, rows)

    def judge(self, view: StreamView) -> RuleResult:
        screened, outage = view.screened, self.outage
        alive = screened.heard & ~screened.off
        if alive.all() and not outage.run.any():
            self._note_healed(view.seconds, np.empty(0))
            self.last[:], self.quiet[:] = view.time, 0
            return RuleResult(
                self.rule,
                [],
                lambda finding: finding.subject in view.entities or not finding.entities,
                unrecovered=lambda finding: left_behind(finding, view.entities, ~alive),
            )
        self._note_healed(view.seconds, outage.lasted[alive & ~outage.crowd])
        self.last[alive] = view.time
        self.quiet = (self.quiet + view.seconds) * ~alive
        known = (self.last != _NEVER) & view.residents
        periods = np.full(len(alive), view.seconds)
        if len(absent := np.flatnonzero(known & ~alive)):
            periods[absent] = np.maximum(view.periods(absent), view.seconds)
        outage.update(view.time, view.seconds, known & ~alive & (self.quiet >= JITTER * periods), int(known.sum()))

        findings = [
            self._node(view, row, periods[row]) for row in np.flatnonzero((outage.run > 0) & ~outage.crowd).tolist()
        ]
        findings += [
            self._outage(view, episode, rows, int(known.sum()), float(np.median(periods[rows])))
            for episode, rows in outage.each()
        ]
        back = alive | (self.quiet < JITTER * periods)

        def is_clear(finding: Finding) -> bool:
            """Only a report shows that a node is back. An outage is over too when its nodes are missed one by one."""
            if finding.entities:
                return finding.subject in view.entities and bool(alive[view.entities[finding.subject]])
            rows = view.entities.positions(list(finding.nodes))
            return not len(rows) or bool((rows < 0).any() or (alive | ~back)[rows].any())

        return RuleResult(self.rule, findings, is_clear, unrecovered=lambda f: left_behind(f, view.entities, ~back))

    def _note_healed(self, seconds: float, gaps: Floats) -> None:
        memory = _GAP_MEMORY.at(seconds)
        healed = [(gap, since + seconds) for gap, since in self.healed if since < memory]
        gaps = gaps[(gaps > _LEAST.seconds) & (gaps <= _MOST.at(seconds))]
        self.healed = sorted([*healed, *([(float(gaps.max()), 0.0)] if len(gaps) else [])], reverse=True)[:16]

    def _node(self, view: StreamView, row: int, period: float) -> Finding:
        # The fleet's clocks may have gone back since.
        entity, last = view.entities.names[row], min(int(self.last[row]), view.time - int(1000 * self.quiet[row]) + 1)
        length = format_duration(max(view.time - last, 0) / 1000)
        if view.screened.off[row]:
            summary = f"{entity} has looked switched off for {length}: only its controller still answers."
        elif skew := view.skew.get(entity):
            side = "ahead" if skew > 0 else "behind"
            clock = f"its clock is {format_duration(abs(skew))} {side}"
            summary = f"{entity} has had no usable reading for {length}: {clock}."
        else:
            summary = f"{entity} has sent no reading for {length}, since {format_time(last)}, while its peers have."
        common = self.healed[_COMMON_GAPS - 1][0] if len(self.healed) >= _COMMON_GAPS else 0
        wait = Wait(max(_LEAST.at(period), 1.25 * common), 3)
        return Finding(rule=self.rule, kind="silent", subject=entity, entities=(entity,), summary=summary, wait=wait)

    def _outage(self, view: StreamView, episode: str, rows: Ints, fleet: int, period: float) -> Finding:
        out = int(self.outage.crowd.sum())
        in_all = f" In all, {out:,} of {fleet:,} are out." if out > len(rows) else ""
        racks = sorted({view.labels[row]["rack"] for row in rows if "rack" in view.labels[row]})
        where = f" in rack{'s' * (len(racks) > 1)} {listed(racks)}" if racks and len(rows) < 0.9 * fleet else ""
        return Finding(
            rule=self.rule,
            kind="silent",
            subject=STREAM,
            episode=episode,
            nodes=tuple(map(view.entities.names.__getitem__, rows.tolist())),
            summary=f"{len(rows):,} of {fleet:,} nodes{where} stopped reporting together after "
            f"{format_time(int(self.last[rows].max()))}, which points to a collector, a switch or the power.{in_all}",
            severity="critical",
            wait=Wait(max(_CROWD.seconds, 2 * period), _CROWD.samples),
        )
