"""Readings that cannot be true."""

import numpy as np

from oddwatch.fleet.detectors.base import StreamDetector, StreamView, by_part, clear_where
from oddwatch.fleet.detectors.outage import Outages, left_behind
from oddwatch.model.clock import Wait
from oddwatch.model.finding import STREAM, Finding, RuleResult
from oddwatch.model.phrases import listed
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Ints

_WAIT = Wait(10 * MINUTE_S, 3)
"""Controllers report nonsense for some minutes while a node boots."""


@stored("sensor_fault", "outage")
class SensorFault(StreamDetector):
    rule, kinds = "sensor_fault", ("sensor_fault",)

    def __init__(self) -> None:
        self.outage = Outages()

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.outage.realign(rows)

    def judge(self, view: StreamView) -> RuleResult:
        screened, outage = view.screened, self.outage
        read, findings = ~np.isnan(screened.raw), []
        if screened.impossible.any() or outage.run.any():
            faulty = np.asarray(screened.impossible.any(axis=1))
            outage.update(view.time, view.seconds, faulty | (outage.crowd & ~screened.heard), len(read))
            for row in np.flatnonzero(faulty & ~outage.crowd).tolist():
                findings += by_part(view, _finding(view, np.array([row])), np.flatnonzero(screened.impossible[row]))
            findings += [_finding(view, rows[faulty[rows]], name) for name, rows in outage.each() if faulty[rows].any()]
            read &= ~screened.impossible
        node_is_clear = clear_where(view, read)
        return RuleResult(
            self.rule,
            findings,
            lambda finding: node_is_clear(finding) if finding.entities else outage.is_over(finding),
            unrecovered=lambda finding: left_behind(finding, view.entities, outage.run > 0),
        )


def _finding(view: StreamView, rows: Ints, episode: str = "") -> Finding:
    """Return the finding for one node, or for the nodes of the outage that `episode` names."""
    impossible, entity = view.screened.impossible, view.entities.names[rows[0]]
    names = [view.sensors[column].name for column in np.flatnonzero(impossible[rows].any(axis=0))]
    worst = int(np.where(impossible[rows[0]], np.abs(view.screened.raw[rows[0]]), -1).argmax())
    example = view.sensors[worst].show(float(view.screened.raw[rows[0], worst]))
    if episode:
        summary = (
            f"{len(rows):,} of {len(impossible):,} nodes report impossible values such as {example} for "
            f"{listed(names)}, which points to the collector or a wrong unit."
        )
    elif len(names) == 1:
        summary = f"{entity}: {names[0]} reads {example}, which cannot be true and is left out of all scores."
    else:
        summary = f"{entity}: {listed(names)} read impossible values such as {example}, left out of all scores."
    return Finding(
        rule=SensorFault.rule,
        kind="sensor_fault",
        subject=STREAM if episode else entity,
        entities=() if episode else (entity,),
        episode=episode,
        nodes=tuple(view.entities.names[row] for row in rows) if episode else (),
        sensors=tuple(names),
        summary=summary,
        wait=_WAIT,
    )
