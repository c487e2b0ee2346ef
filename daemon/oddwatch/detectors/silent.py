"""A node, or the whole stream, that has stopped reporting."""

import numpy as np

from oddwatch.detectors.outage import STREAM, Outage
from oddwatch.detectors.view import StreamDetector, StreamView, listed
from oddwatch.terms.finding import Finding, Verdict
from oddwatch_collectors.times import format_duration, format_time
from oddwatch_scoring.arrays import Ints, regrid

MIN_STEPS, MAX_STEPS = 3, 9
_COMMON_GAPS = 3
_GAP_MEMORY = 0.995
_NEVER = np.iinfo(np.int64).min


def stalled(stream: str, seconds: float) -> Finding:
    summary = f"The stream {stream} has delivered no readings for {format_duration(seconds)}."
    return Finding(kind="silent", subject=STREAM, summary=summary, severity="critical")


class Silent(StreamDetector):
    """Waits three steps, or up to nine in a fleet where longer gaps are common and close by themselves."""

    kind = "silent"

    def __init__(self) -> None:
        self.outage = Outage()
        self.last = np.empty(0, np.int64)
        self.healed = np.zeros(MAX_STEPS)
        """By length: a fading count of the steps in which a gap ended."""

    def realign(self, rows: Ints) -> None:
        self.outage.realign(rows)
        self.last = regrid(self.last, _NEVER, rows)

    def judge(self, view: StreamView) -> Verdict:
        screened, outage = view.screened, self.outage
        alive = np.asarray((~np.isnan(screened.values) | screened.impossible).any(axis=1))
        ended = np.unique(outage.run[alive & ~outage.crowd])
        self.healed *= _GAP_MEMORY
        self.healed[ended[ended < MAX_STEPS]] += 1
        longer = np.cumsum(self.healed[::-1])[::-1]
        wait = max(MIN_STEPS, int((longer >= _COMMON_GAPS - 0.5).sum()))
        self.last[alive] = view.time
        known = self.last != _NEVER
        outage.update(known & ~alive, int(known.sum()))

        findings = [self._node(view, row, wait) for row in np.flatnonzero((outage.run > 0) & ~outage.crowd).tolist()]
        if outage.crowd.any():
            findings.append(self._crowd(view, int(known.sum())))
        return Verdict(
            self.kind,
            findings,
            lambda f: bool(alive[view.entities[f.subject]]) if f.subject in view.entities else not f.entities,
        )

    def _node(self, view: StreamView, row: int, wait: int) -> Finding:
        entity, last = view.entities.names[row], int(self.last[row])
        length = f"{format_duration(max(view.time - last, 0) / 1000)} ({self.outage.run[row]} steps)"
        if view.screened.off[row]:
            summary = f"{entity} has looked switched off for {length}: only its controller still answers."
        elif skew := view.skew.get(entity):
            side = "ahead" if skew > 0 else "behind"
            clock = f"its clock is {format_duration(abs(skew))} {side}"
            summary = f"{entity} has had no usable reading for {length}: {clock}."
        else:
            summary = f"{entity} has sent no reading for {length}, since {format_time(last)}, while its peers have."
        return Finding(kind=self.kind, subject=entity, entities=(entity,), summary=summary, patience=wait)

    def _crowd(self, view: StreamView, fleet: int) -> Finding:
        rows = np.flatnonzero(self.outage.crowd)
        racks = sorted({view.labels[row]["rack"] for row in rows if "rack" in view.labels[row]})
        where = f" in rack{'s' * (len(racks) > 1)} {listed(racks)}" if racks and len(rows) < 0.9 * fleet else ""
        return Finding(
            kind=self.kind,
            subject=STREAM,
            summary=f"{len(rows):,} of {fleet:,} nodes{where} stopped reporting together after "
            f"{format_time(int(self.last[rows].max()))}, which points to a collector, a switch or the power.",
            severity="critical",
            patience=MIN_STEPS,
        )
