"""A fan or a GPU whose readings have vanished, while the node's others go on."""

from collections import defaultdict

import numpy as np

from oddwatch.fleet.detectors.acceptable_rule import AcceptableRule
from oddwatch.fleet.detectors.base import GroupView, by_part, clear_where
from oddwatch.model.clock import OVERDUE, Wait
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.phrases import listed
from oddwatch.model.sensor import COOLING
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S, format_duration

_ONE_OF_SEVERAL, _ALL_OF_THEM = Wait(5 * MINUTE_S, 2), Wait(30 * MINUTE_S, 4)
"""When every fan or GPU goes at once, it is more often their exporter, which may be back soon."""
_COLLECTOR = 0.2
"""A sensor that this share of the nodes have lost was lost by their collector."""


@stored("lost_part", "excused")
class LostPart(AcceptableRule):
    rule, kinds = "lost_part", ("degraded",)

    def judge(self, view: GroupView) -> RuleResult:
        beat, findings = view.beat, []
        self.excused &= ~beat.fresh
        # Measured from the node's latest report, so that a node that is silent has lost no part.
        latest = np.fmin.reduce(beat.age, axis=1, keepdims=True)
        gone = (beat.age - latest > OVERDUE * np.maximum(beat.period, view.seconds)) & ~self.excused
        gone &= beat.fresh.any(axis=1, keepdims=True)
        if gone.any():
            known = ~np.isnan(beat.period)
            gone &= gone.sum(axis=0) < np.maximum(_COLLECTOR * known.sum(axis=0), 3)
            for parts in _families(view):
                there = np.column_stack([known[:, part].any(axis=1) for part in parts])
                lost = there & np.column_stack([(gone | ~known)[:, part].all(axis=1) for part in parts])
                for row in np.flatnonzero(lost.any(axis=1)).tolist():
                    columns = [c for index in np.flatnonzero(lost[row]) for c in parts[index] if known[row, c]]
                    finding = _finding(view, row, columns, alone=bool((there & ~lost)[row].any()))
                    findings += by_part(view, finding, columns)
        return RuleResult(self.rule, findings, clear_where(view, beat.age < OVERDUE * beat.period))


def _families(view: GroupView) -> list[list[list[int]]]:
    """The columns of each fan, and those of each GPU. A GPU's last error may outlive it."""
    fans, gpus = [], defaultdict(list)
    for column, sensor in enumerate(view.sensors):
        if sensor.part.family == "gpu" and sensor.role != "error":
            gpus[sensor.part].append(column)
        elif sensor.role in COOLING:
            fans.append([column])
    return [parts for parts in (fans, list(gpus.values())) if parts]


def _finding(view: GroupView, row: int, columns: list[int], *, alone: bool) -> Finding:
    entity, sensors = view.entities.names[row], [view.sensors[column] for column in columns]
    parts = list(dict.fromkeys(str(s.part) if s.part.family == "gpu" else s.name for s in sensors))
    period, wait = float(view.beat.period[row, columns].max()), _ONE_OF_SEVERAL if alone else _ALL_OF_THEM
    return Finding(
        rule=LostPart.rule,
        kind="degraded",
        subject=entity,
        entities=(entity,),
        sensors=tuple(sensor.name for sensor in sensors),
        summary=f"{entity}: {listed(parts)} {'has' if len(parts) == 1 else 'have'} sent no reading for "
        f"{format_duration(float(view.beat.age[row, columns].min()))}, while the node's other sensors go on.",
        wait=Wait(max(wait.seconds, (wait.samples - 1) * period), wait.samples),
        period=period,
        sensor_kind=sensors[0].kind if sensors[0].role in COOLING else "other",
        lasting=True,
        broken=alone and sensors[0].part.family == "gpu",
    )
