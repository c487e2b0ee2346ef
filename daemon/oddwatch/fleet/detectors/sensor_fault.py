"""This module holds the rule `sensor_fault`, which reports the readings that `fleet.sensors.validation` has found to be
impossible.
"""

import numpy as np

from oddwatch.fleet.detectors.base import StreamDetector, StreamView, clear_where, split_by_part
from oddwatch.fleet.detectors.outage import Outages, unrecovered_outage
from oddwatch.model.clock import Wait
from oddwatch.model.finding import STREAM_SUBJECT, Finding, RuleResult
from oddwatch.model.phrases import listed
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Ints


@stored("sensor_fault", "outage=outages")
class SensorFault(StreamDetector):
    """`SensorFault` raises a finding for each affected part, or one finding if many nodes are affected at once."""

    rule = "sensor_fault"
    kinds = ("sensor_fault",)
    description = "A sensor reports a value that cannot be true."
    advice = "Reset the management controller. If many nodes have it, check the collector and its units."

    WAIT = Wait(seconds=10 * MINUTE_S, samples=3)
    """Controllers report nonsense for some minutes while a node boots. The length of the wait is a judgement."""

    def __init__(self) -> None:
        self.outages = Outages()

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.outages.realign(rows)

    def judge(self, view: StreamView) -> RuleResult:
        readings, outages = view.validated, self.outages
        valid = ~np.isnan(readings.raw)
        findings = []
        if readings.impossible.any() or outages.affected_steps.any():
            faulty = np.asarray(readings.impossible.any(axis=1))
            outages.update(view.time, view.seconds, faulty | (outages.in_outage & ~readings.reported), len(valid))
            for row in np.flatnonzero(faulty & ~outages.in_outage).tolist():
                finding = _finding(view, np.array([row]))
                findings += split_by_part(view, finding, np.flatnonzero(readings.impossible[row]))
            for episode, rows in outages.episodes():
                if faulty[rows].any():
                    findings.append(_finding(view, rows[faulty[rows]], episode))
            valid &= ~readings.impossible
        node_is_clear = clear_where(view, valid)
        return RuleResult(
            self.rule,
            findings,
            is_clear=lambda finding: node_is_clear(finding) if finding.entities else outages.is_over(finding),
            unrecovered=lambda finding: unrecovered_outage(finding, view.entities, outages.affected_steps > 0),
        )


def _finding(view: StreamView, rows: Ints, episode: str = "") -> Finding:
    """Return the finding for one node, or for the nodes of the outage that `episode` names."""
    impossible, entity = view.validated.impossible, view.entities.names[rows[0]]
    names = [view.sensors[column].name for column in np.flatnonzero(impossible[rows].any(axis=0))]
    worst = int(np.where(impossible[rows[0]], np.abs(view.validated.raw[rows[0]]), -1).argmax())
    example = view.sensors[worst].show(float(view.validated.raw[rows[0], worst]))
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
        subject=STREAM_SUBJECT if episode else entity,
        entities=() if episode else (entity,),
        episode=episode,
        nodes=tuple(view.entities.names[row] for row in rows) if episode else (),
        sensors=tuple(names),
        summary=summary,
        wait=SensorFault.WAIT,
    )
