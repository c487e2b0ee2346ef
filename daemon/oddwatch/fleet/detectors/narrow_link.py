"""A GPU whose PCIe link has fewer lanes than it had, or than the same slot has in like nodes."""

import numpy as np

from oddwatch.fleet.detectors.acceptable_rule import AcceptableRule
from oddwatch.fleet.detectors.base import GroupView, clear_where
from oddwatch.model.clock import Wait
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid
from oddwatch_scoring.robust import column_quantile

_WAIT = Wait(5 * MINUTE_S, 2)
_BY_DESIGN = 0.2
"""A slot that is narrow in this share of the nodes was built so."""


@stored("narrow_link", "widest excused")
class NarrowLink(AcceptableRule):
    """A link may narrow to save power, so it is judged only while its GPU works."""

    rule, kinds = "narrow_link", ("degraded",)

    def __init__(self) -> None:
        super().__init__()
        self.widest: dict[str, Floats] = {}

    def realign(self, rows: Ints, columns: Ints) -> None:
        super().realign(rows, columns)
        self.widest = {name: regrid(widest, np.nan, rows) for name, widest in self.widest.items()}

    def judge(self, view: GroupView) -> RuleResult | None:
        earlier, self.widest, findings = self.widest, {}, []
        links = [(c, s) for c, s in enumerate(view.sensors) if s.field == "link_width" and s.bad != "none"]
        if not links:
            return None
        judged = np.zeros_like(view.beat.fresh)
        for column, sensor in links:
            width = view.beat.values[:, column]
            widest = self.widest[sensor.name] = np.fmax(earlier.get(sensor.name, width), width)
            usual = np.fmax(widest, column_quantile(widest[:, None], _BY_DESIGN)[0])
            narrow = (width > 0) & (width <= usual / 2)
            judged[:, column] = view.beat.fresh[:, column] & (_working(view, column) | ~narrow)
            self.excused[:, column] &= narrow | ~judged[:, column]
            for row in np.flatnonzero(narrow & judged[:, column] & ~self.excused[:, column]).tolist():
                entity = view.entities.names[row]
                finding = Finding(
                    rule=self.rule,
                    kind="degraded",
                    subject=entity,
                    part=sensor.component,
                    entities=(entity,),
                    sensors=(sensor.name,),
                    summary=f"{entity}: GPU {sensor.part.number or 0} works over {width[row]:.0f} PCIe lanes, where "
                    f"{usual[row]:.0f} are usual: reseat the GPU and check its riser.",
                    wait=_WAIT,
                    period=float(np.nan_to_num(view.beat.period[row, column])),
                    lasting=True,
                )
                findings.append(finding)
        is_heard = clear_where(view, view.beat.fresh)
        return RuleResult(self.rule, findings, clear_where(view, judged), is_heard)


def _working(view: GroupView, column: int) -> Mask:
    """All count as working where nothing says otherwise."""
    part = view.sensors[column].part
    work = [load for _, load in view.wiring.working if view.sensors[load].part == part]
    return np.asarray(~(view.beat.values[:, work] <= 0).any(axis=1))
