"""This module holds the rule `narrow_link`, which finds a GPU whose PCIe link has fewer lanes than it had, or than the
same slot has in like nodes.
"""

import numpy as np

from oddwatch.fleet.detectors.acceptable_rule import AcceptableRule
from oddwatch.fleet.detectors.base import GroupView, clear_where
from oddwatch.model.clock import Wait
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid
from oddwatch_scoring.robust import column_quantile


@stored("narrow_link", "widest excused=accepted")
class NarrowLink(AcceptableRule):
    """`NarrowLink` judges a link only while its GPU works, since an idle link may narrow to save power."""

    rule = "narrow_link"
    kinds = ("degraded",)
    description = "A working GPU has at most half the PCIe lanes that it had, or that its peers have."
    advice = "Compare LnkSta with LnkCap in `lspci -vv`, and reseat the GPU and its riser."

    NARROW_FRACTION = 0.5
    """A link with at most this fraction of its normal lanes is narrow. GPU links lose lanes by halves, as 16 to 8."""
    BY_DESIGN_FRACTION = 0.2
    """A slot that is narrow in this fraction of the nodes was built so. This value and the wait are judgements."""
    WAIT = Wait(seconds=5 * MINUTE_S, samples=2)

    def __init__(self) -> None:
        super().__init__()
        self.widest: dict[str, Floats] = {}
        """By sensor name, this holds the most lanes that each node has reported."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        super().realign(rows, columns)
        self.widest = {name: regrid(widest, np.nan, rows) for name, widest in self.widest.items()}

    def judge(self, view: GroupView) -> RuleResult | None:
        earlier, self.widest = self.widest, {}
        links = [(c, s) for c, s in enumerate(view.sensors) if s.field == "link_width" and s.bad != "none"]
        if not links:
            return None
        findings = []
        judged = np.zeros_like(view.model_input.fresh)
        for column, sensor in links:
            lanes = view.model_input.values[:, column]
            widest = self.widest[sensor.name] = np.fmax(earlier.get(sensor.name, lanes), lanes)
            normal = np.fmax(widest, column_quantile(widest[:, None], self.BY_DESIGN_FRACTION)[0])
            narrow = (lanes > 0) & (lanes <= self.NARROW_FRACTION * normal)
            judged[:, column] = view.model_input.fresh[:, column] & (_is_working(view, column) | ~narrow)
            self.accepted[:, column] &= narrow | ~judged[:, column]
            for row in np.flatnonzero(narrow & judged[:, column] & ~self.accepted[:, column]).tolist():
                findings.append(self._finding(view, row, column, normal[row]))
        return RuleResult(
            self.rule, findings, clear_where(view, judged), is_hidden=clear_where(view, view.model_input.fresh)
        )

    def _finding(self, view: GroupView, row: int, column: int, normal_lanes: float) -> Finding:
        entity, sensor = view.entities.names[row], view.sensors[column]
        lanes = view.model_input.values[row, column]
        return Finding(
            rule=self.rule,
            kind="degraded",
            subject=entity,
            part=sensor.component,
            entities=(entity,),
            sensors=(sensor.name,),
            summary=f"{entity}: GPU {sensor.part.number or 0} works over {lanes:.0f} PCIe lanes, where "
            f"{normal_lanes:.0f} are usual: reseat the GPU and check its riser.",
            wait=self.WAIT,
            period=float(np.nan_to_num(view.model_input.period[row, column])),
            never_baselined=True,
        )


def _is_working(view: GroupView, column: int) -> Mask:
    """Return the nodes in which this sensor's GPU works. A GPU without a reading of utilisation counts as working."""
    part = view.sensors[column].part
    work = [load for _, load in view.causes.gpu_power_and_work if view.sensors[load].part == part]
    return np.asarray(~(view.model_input.values[:, work] <= 0).any(axis=1))
