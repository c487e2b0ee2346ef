"""A reading beyond a fixed limit."""

import math

import numpy as np

from oddwatch.fleet.detectors.base import StreamDetector, StreamView, clear_where
from oddwatch.model.clock import Wait
from oddwatch.model.ending import Ending, not_recovered
from oddwatch.model.finding import WEAK, Finding, Key, RuleResult, Severity
from oddwatch.model.phrases import still_reads
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S

_HYSTERESIS = 0.03
"""An alert stays until the reading is this share of the limit inside it."""


@stored("limit")
class Limit(StreamDetector):
    rule, kinds = "limit", ("limit",)

    def judge(self, view: StreamView) -> RuleResult:
        values = view.screened.values
        high = np.array([min(sensor.warning_above, sensor.critical_above) for sensor in view.sensors])
        low = np.array([max(sensor.warning_below, sensor.critical_below) for sensor in view.sensors])
        near = (values >= high * (1 - np.sign(high) * _HYSTERESIS)) | (values <= low * (1 + np.sign(low) * _HYSTERESIS))
        strongest: dict[Key, Finding] = {}
        for row, column in np.argwhere(near).tolist():
            finding = _finding(view, row, column)
            strongest[finding.key] = max(strongest.get(finding.key, finding), finding, key=lambda one: one.strength)

        def unrecovered(finding: Finding) -> Ending | None:
            """A new config may have moved the limit, and not the reading."""
            column = next((c for c, sensor in enumerate(view.sensors) if sensor.name == finding.sensors[0]), None)
            if column is None or finding.reading is None:
                return None
            value, limit = float(values[view.entities[finding.subject], column]), finding.reading - finding.excess
            beyond = (value - limit) * math.copysign(1, finding.excess) >= 0
            return not_recovered(still_reads(view.sensors[column], value)) if beyond else None

        return RuleResult(
            self.rule, [*strongest.values()], clear_where(view, ~np.isnan(values)), unrecovered=unrecovered
        )


def _finding(view: StreamView, row: int, column: int) -> Finding:
    entity, sensor, value = (view.entities.names[row], view.sensors[column], float(view.screened.values[row, column]))
    limits: list[tuple[Severity, float, bool, float]] = [
        ("critical", sensor.critical_above, value >= sensor.critical_above, 2),
        ("critical", sensor.critical_below, value <= sensor.critical_below, 2),
        ("warning", sensor.warning_above, value >= sensor.warning_above, 1),
        ("warning", sensor.warning_below, value <= sensor.warning_below, 1),
        ("warning", value, True, WEAK),
    ]
    severity, limit, _, strength = next(entry for entry in limits if entry[2])
    is_low = value <= max(sensor.warning_below, sensor.critical_below)
    return Finding(
        rule=Limit.rule,
        kind="limit",
        subject=entity,
        part=sensor.component,
        entities=(entity,),
        sensors=(sensor.name,),
        summary=f"{entity}: {sensor.name} reads {sensor.show(value)}, against a {severity} limit of "
        f"{sensor.show(limit)}.",
        severity=severity,
        strength=strength,
        wait=Wait(0) if severity == "critical" else Wait(2 * MINUTE_S, 2),
        wait_to_join=Wait(0),
        sensor_kind=sensor.kind,
        excess=math.copysign(value - limit, -1 if is_low else 1),
        reading=value,
    )
