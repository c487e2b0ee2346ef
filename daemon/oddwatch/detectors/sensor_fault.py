"""Readings that cannot be true."""

import numpy as np

from oddwatch.detectors.outage import Outage
from oddwatch.detectors.sentences import listed
from oddwatch.detectors.view import StreamDetector, StreamView, clear_where
from oddwatch.terms.clock import MINUTE, Wait
from oddwatch.terms.finding import STREAM, Finding, Verdict
from oddwatch.terms.stored import stored
from oddwatch_scoring.arrays import Ints

_WAIT = Wait(10 * MINUTE, 3)
"""Controllers report nonsense for some minutes while a node boots."""


@stored("sensor_fault", "outage")
class SensorFault(StreamDetector):
    rule, kinds = "sensor_fault", ("sensor_fault",)

    def __init__(self) -> None:
        self.outage = Outage()

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.outage.realign(rows)

    def judge(self, view: StreamView) -> Verdict:
        screened, outage = view.screened, self.outage
        if not screened.impossible.any() and not outage.run.any():
            return Verdict(self.rule, [], lambda f: not f.entities or clear_where(view, ~np.isnan(screened.raw))(f))
        faulty, read = screened.impossible.any(axis=1), ~np.isnan(screened.raw)
        outage.update(view.seconds, faulty | (outage.crowd & ~screened.heard), len(read))
        findings = [self._finding(view, np.array([row])) for row in np.flatnonzero(faulty & ~outage.crowd)]
        if (outage.crowd & faulty).any():
            findings.append(self._finding(view, np.flatnonzero(outage.crowd & faulty), crowd=True))
        node_is_clear = clear_where(view, read & ~screened.impossible)
        return Verdict(self.rule, findings, lambda f: node_is_clear(f) if f.entities else not outage.crowd.any())

    def _finding(self, view: StreamView, rows: Ints, *, crowd: bool = False) -> Finding:
        impossible, entity = view.screened.impossible, view.entities.names[rows[0]]
        names = [view.sensors[column].name for column in np.flatnonzero(impossible[rows].any(axis=0))]
        worst = int(np.where(impossible[rows[0]], np.abs(view.screened.raw[rows[0]]), -1).argmax())
        example = view.sensors[worst].show(float(view.screened.raw[rows[0], worst]))
        if crowd:
            summary = (
                f"{len(rows):,} of {len(impossible):,} nodes report impossible values such as {example} for "
                f"{listed(names)}, which points to the collector or a wrong unit."
            )
        elif len(names) == 1:
            summary = f"{entity}: {names[0]} reads {example}, which cannot be true and is left out of all scores."
        else:
            summary = f"{entity}: {listed(names)} read impossible values such as {example}, left out of all scores."
        return Finding(
            rule=self.rule,
            kind="sensor_fault",
            subject=STREAM if crowd else entity,
            entities=() if crowd else (entity,),
            sensors=tuple(names),
            summary=summary,
            wait=_WAIT,
        )
