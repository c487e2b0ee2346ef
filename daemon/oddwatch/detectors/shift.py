"""A whole group, or one rack, that moves together."""

import numpy as np

from oddwatch.detectors.sentences import listed
from oddwatch.detectors.series import NEW_NORMAL, Move, Series, covered
from oddwatch.detectors.view import GroupDetector, GroupView
from oddwatch.terms.clock import MINUTE, ROUND, Wait
from oddwatch.terms.finding import RANK, Finding, Severity, Verdict
from oddwatch.terms.roster import DEFAULT_GROUP
from oddwatch.terms.sensor import HEATED, with_role
from oddwatch.terms.stored import stored
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled
from oddwatch_scoring.robust import column_quantile

MIN_RACK = 8
_INLET_DEGREES, _PART_DEGREES, _CRITICAL_DEGREES = 3.0, 8.0, 10.0
_LEAST_SHARE = 0.15
_LOAD_MOVED = 0.08
_WAITS = {
    # By whether it is of a rack, and whether of the inlet. Heat and fans follow a load late.
    (False, True): Wait(0),
    (True, True): Wait(5 * MINUTE, 2),
    (False, False): Wait(10 * MINUTE, 2),
    (True, False): Wait(10 * MINUTE, 2),
}


@stored("fleet_shift", "medians", version=2)
class FleetShift(GroupDetector):
    rule, kinds = "fleet_shift", ("fleet_shift",)

    def __init__(self) -> None:
        self.medians: dict[str, Series] = {}
        """By rack, and under the empty name for the whole group."""

    def accept(self, finding: Finding, cells: Mask) -> None:
        if series := self.medians.get(finding.labels.get("rack", "")):
            series.accept()

    def judge(self, view: GroupView) -> Verdict:
        """A rack takes longer to fire than a round, so it is looked at only once in each."""
        racks = {rack: rows for rack, rows in view.racks.items() if MIN_RACK <= len(rows) < len(view.entities)}
        self.medians = {rack: self.medians.get(rack) or Series() for rack in ("", *racks)}
        scopes: dict[str, Ints | slice] = {"": slice(None), **(racks if view.round is not None else {})}
        names, findings, judged, least = [sensor.name for sensor in view.sensors], [], {}, np.empty(0)
        for rack, members in scopes.items():
            series, values = self.medians[rack], view.beat.values[members]
            judged[rack] = covered(view, members)
            levels = np.where(judged[rack], column_quantile(values), np.nan)
            least = least if rack else _least_shifts(view, levels)
            moves = series.update(view.time, view.watched, names, levels, least)
            # A shift of the whole group accounts for a rack's.
            if moves := [move for move in moves if not rack or names[move.column] not in self.medians[""].shifts]:
                finding = _Shifted(view, rack, series, moves).finding(len(values))
                findings += [finding] if not rack or finding.severity != "info" else []

        def is_clear(finding: Finding) -> bool:
            rack = finding.labels.get("rack", "")
            seen = rack in judged and judged[rack][np.isin(names, finding.sensors)].all()
            return finding.labels.get("group") == view.name and bool(seen or rack not in self.medians)

        return Verdict(self.rule, findings, is_clear)


def _least_shifts(view: GroupView, levels: Floats) -> Floats:
    least = np.maximum(_LEAST_SHARE * filled(np.abs(levels)), 3 * np.nan_to_num(view.steps, nan=1.0))
    least[with_role(view.sensors, *HEATED)] = _PART_DEGREES
    least[with_role(view.sensors, "inlet")] = _INLET_DEGREES
    return least


class _Shifted:
    """The medians that have moved in one rack, or in the whole group."""

    def __init__(self, view: GroupView, rack: str, series: Series, moves: list[Move]) -> None:
        self.view, self.rack, self.series, self.moves = view, rack, series, moves
        self.loads = with_role(view.sensors, "power", "load") & ~np.isnan(series.levels)

    def severity(self, move: Move) -> Severity:
        """Warmer air is a warning. Anything else is one only where no change of load can account for it."""
        sensor = self.view.sensors[move.column]
        if sensor.bad not in ("both", "high" if move.excess > 0 else "low") or self.loads[move.column]:
            return "info"
        if sensor.role == "inlet":
            return "critical" if abs(move.excess) >= _CRITICAL_DEGREES else "warning"
        if (self.series.unsteady(_LOAD_MOVED) & self.loads).any():
            return "info"
        if sensor.role == "other":
            return "warning" if sensor.bad == "both" or abs(move.excess) >= abs(move.shift.reference) else "info"
        return "warning" if self.loads.any() and self._unexplained(move) else "info"

    def _unexplained(self, move: Move) -> bool:
        """Whether the nodes are also off what their own power and heat would give."""
        expected, rows = self.view.expected, self.view.racks.get(self.rack, slice(None))
        for seen, least in ((expected.heat, _PART_DEGREES / 2), (expected.fan_speed, _LEAST_SHARE / 2)):
            for index, columns in enumerate(seen.targets if seen else ()):
                if seen and move.column in columns:
                    off = filled(column_quantile(seen.excess[rows][:, [index]]))[0] + seen.common[index]
                    return bool(off >= least or (self.view.sensors[move.column].role == "flow" and off <= -least))
        return move.excess > 0

    def finding(self, count: int) -> Finding:
        view, severities = self.view, {move.column: self.severity(move) for move in self.moves}
        moves = sorted(
            self.moves,
            key=lambda m: (
                -RANK[severities[m.column]],
                view.sensors[m.column].role != "inlet",
                -abs(m.excess) / m.shift.least,
            ),
        )
        self._settle(severities)
        lead, sensor = moves[0], view.sensors[moves[0].column]
        names = [view.sensors[move.column].name for move in moves]
        subject = f"rack {self.rack}{'' if view.name == DEFAULT_GROUP else f' of {view.title}'}"
        subject = subject if self.rack else view.title
        return Finding(
            rule=FleetShift.rule,
            kind="fleet_shift",
            subject=subject,
            labels={"group": view.name} | ({"rack": self.rack} if self.rack else {}),
            sensors=tuple(names),
            summary=f"Across {subject} ({count:,} nodes), the median {sensor.name} has "
            f"{'risen' if lead.excess > 0 else 'fallen'} from {sensor.show(lead.shift.reference)} to "
            f"{sensor.show(lead.level)}{f', and {listed(names[1:])} moved too' if names[1:] else ''}.",
            severity=severities[lead.column],
            wait=_WAITS[bool(self.rack), sensor.role == "inlet"],
            period=ROUND if self.rack else 0,
            sensor_kind=sensor.kind,
            excess=lead.excess,
            began=lead.shift.since,
        )

    def _settle(self, severities: dict[int, Severity]) -> None:
        """Take lasting shifts as normal. A new load takes with it the heat and fan speeds that follow it."""
        view, following = self.view, ~with_role(self.view.sensors, "inlet", "power", "load")
        for move in self.moves:
            lasted = view.watched - move.shift.began
            harmless = severities[move.column] == "info" or lasted >= view.accept_after
            if harmless and NEW_NORMAL.is_over(lasted, move.shift.steps):
                for column in (move.column, *np.flatnonzero(following & self.loads[move.column]).tolist()):
                    self.series.settle(view.sensors[column].name, self.series.levels[column])
