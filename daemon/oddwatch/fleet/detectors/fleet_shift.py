"""A whole group, or one rack, that moves together."""

from collections import defaultdict

import numpy as np
from msgspec.structs import replace

from oddwatch.fleet.detectors.base import GroupDetector, GroupView
from oddwatch.fleet.detectors.shift_tracker import NEW_NORMAL, Move, ShiftTracker, covered
from oddwatch.model.clock import SLOW_INTERVAL_S, Wait
from oddwatch.model.ending import NEW_BASELINE, Ending
from oddwatch.model.finding import RANK, WEAK, Finding, RuleResult, Severity
from oddwatch.model.name_index import DEFAULT_GROUP
from oddwatch.model.phrases import listed
from oddwatch.model.sensor import HEATED, LOADS, with_role
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Mask, filled
from oddwatch_scoring.robust import MAD_TO_SIGMA, column_quantile

MIN_RACK = 8
_INLET_DEGREES, _PART_DEGREES, _CRITICAL_DEGREES = 3.0, 8.0, 10.0
_LEAST_SHARE = 0.15
_LOAD_MOVED = 0.08
_WAITS = {
    # By whether it is of a rack, and whether of the inlet. Heat and fans follow a load late.
    (False, True): Wait(0),
    (True, True): Wait(10 * MINUTE_S, 2),
    (False, False): Wait(15 * MINUTE_S, 2),
    (True, False): Wait(15 * MINUTE_S, 2),
}


@stored("fleet_shift", "whole racks", version=2)
class FleetShift(GroupDetector):
    rule, kinds = "fleet_shift", ("fleet_shift",)

    def __init__(self) -> None:
        self.whole, self.racks = ShiftTracker(), ShiftTracker()

    def accept(self, finding: Finding, cells: Mask) -> None:
        rack = finding.labels.get("rack", "")
        if not rack:
            self.whole.accept("", finding.sensors)
        # The racks have moved with their group.
        for own in [rack] if rack else self.racks.scopes.names:
            self.racks.accept(own, finding.sensors)

    def revoke(self, finding: Finding, cells: Mask) -> None:
        rack = finding.labels.get("rack", "")
        if finding.expected is not None:
            (self.racks if rack else self.whole).restore(rack, finding.sensors[0], finding.expected)

    def judge(self, view: GroupView) -> RuleResult:
        beat, names = view.beat, [sensor.name for sensor in view.sensors]
        levels = np.where(covered(view, beat.values, beat.period), column_quantile(beat.values), np.nan)
        least, tested = _least_shifts(view, levels), with_role(view.sensors, "inlet", "other")
        moves = self.whole.update(view, [""], levels[None], least, tested)
        findings = _Shifted(view, self.whole, moves).findings() if moves else []
        # A rack takes longer to fire than a round, so it is looked at only once in each.
        if view.round is not None:
            by_rack, outlasting = defaultdict(list), []
            for move in self.racks.update(view, *_rack_levels(view), least, tested):
                # A shift of the whole group accounts for a rack's.
                if ("", names[move.column]) not in self.whole.shifts:
                    by_rack[move.scope].append(move)
                elif view.sensors[move.column].role == "inlet" and move.excess > 0:
                    outlasting.append(_still_shifted(view, move.scope))
            found = (finding for moves in by_rack.values() for finding in _Shifted(view, self.racks, moves).findings())
            paging = [finding for finding in found if finding.severity != "info"]
            findings += {finding.key: finding for finding in (*outlasting, *paging)}.values()

        def is_clear(finding: Finding) -> bool:
            rack = finding.labels.get("rack", "")
            if finding.labels.get("group") != view.name or (rack and view.round is None):
                return False
            seen = self.racks.levels(rack) if rack in self.racks.scopes else levels
            return not np.isnan(seen[np.isin(names, finding.sensors)]).any()

        def unrecovered(finding: Finding) -> Ending | None:
            """A shift that has lasted becomes the usual level, and is then reported no more."""
            rack, name = finding.labels.get("rack", ""), finding.sensors[0]
            if name not in names or finding.expected is None or (rack and rack not in self.racks.scopes):
                return None
            column = names.index(name)
            level = float((self.racks.levels(rack) if rack else levels)[column])
            if not (level - finding.expected) * np.sign(finding.excess) >= min(least[column], abs(finding.excess)):
                return None
            why = f"the median {name} has not recovered, and reads {view.sensors[column].show(level)}"
            return replace(NEW_BASELINE, why=why)

        return RuleResult(self.rule, findings, is_clear, unrecovered=unrecovered)


def _subject(view: GroupView, rack: str) -> str:
    if not rack:
        return view.title
    return f"rack {rack}" if view.name == DEFAULT_GROUP else f"rack {rack} of {view.title}"


def _still_shifted(view: GroupView, rack: str) -> Finding:
    """Return a weak finding, which keeps a rack's alert firing while a shift of its whole group accounts for it."""
    return Finding(rule=FleetShift.rule, kind="fleet_shift", subject=_subject(view, rack), summary="", strength=WEAK)


def _rack_levels(view: GroupView) -> tuple[list[str], Floats]:
    """Racks of one size are measured together."""
    by_size, levels = defaultdict(list), [np.empty((0, len(view.sensors)))]
    for rack, rows in view.racks.items():
        if MIN_RACK <= len(rows) < len(view.entities):
            by_size[len(rows)].append(rack)
    for size, racks in by_size.items():
        rows = np.array([view.racks[rack] for rack in racks]).T
        values = view.beat.values[rows]
        medians = column_quantile(values.reshape(size, -1)).reshape(len(racks), -1)
        levels.append(np.where(covered(view, values, view.beat.period[rows]), medians, np.nan))
    return [rack for racks in by_size.values() for rack in racks], np.concatenate(levels)


def _least_shifts(view: GroupView, levels: Floats) -> Floats:
    least = np.maximum(_LEAST_SHARE * filled(np.abs(levels)), 3 * np.nan_to_num(view.steps, nan=1.0))
    least[with_role(view.sensors, *HEATED)] = _PART_DEGREES
    least[with_role(view.sensors, "inlet")] = _INLET_DEGREES
    return least


class _Shifted:
    """The medians that have moved in one rack, or in the whole group."""

    def __init__(self, view: GroupView, series: ShiftTracker, moves: list[Move]) -> None:
        self.view, self.rack, self.series, self.moves = view, moves[0].scope, series, moves
        self.loads = with_role(view.sensors, *LOADS) & ~np.isnan(series.levels(self.rack))

    def severity(self, move: Move) -> Severity:
        """Warmer air is a warning. Anything else is one only where no change of load can account for it."""
        sensor = self.view.sensors[move.column]
        if sensor.bad not in ("both", "high" if move.excess > 0 else "low") or self.loads[move.column]:
            return "info"
        if sensor.role == "inlet":
            return "critical" if abs(move.excess) >= _CRITICAL_DEGREES else "warning"
        if (self.series.unsteady(self.rack, _LOAD_MOVED) & self.loads).any():
            return "info"
        if sensor.role == "other":
            return "warning" if self._is_large(move) else "info"
        return "warning" if self.loads.any() and self._unexplained(move) else "info"

    def _is_large(self, move: Move) -> bool:
        """For a sensor of unknown role: beside how much the nodes differ, and for a latency or the like, twofold."""
        values = self.view.beat.values[self.view.racks.get(self.rack, slice(None)), move.column, None]
        spread = MAD_TO_SIGMA * column_quantile(np.abs(values - move.level))[0]
        symptom = self.view.sensors[move.column].bad != "both"
        return bool(abs(move.excess) >= max(1.5 * spread, abs(move.shift.reference) * symptom))

    def _unexplained(self, move: Move) -> bool:
        """Whether the nodes are also off what their own power and heat would give."""
        expected, rows = self.view.expected, self.view.racks.get(self.rack, slice(None))
        for seen, least in ((expected.heat, _PART_DEGREES / 2), (expected.fan_speed, _LEAST_SHARE / 2)):
            for index, columns in enumerate(seen.targets if seen else ()):
                if seen and move.column in columns:
                    off = filled(column_quantile(seen.excess[rows][:, [index]]))[0] + seen.common[index]
                    return bool(off >= least or (self.view.sensors[move.column].role == "flow" and off <= -least))
        return move.excess > 0

    def findings(self) -> list[Finding]:
        """Return one finding for air, heat, fans and load, which move together, and one for each other that pages."""
        severities, by_part = {move.column: self.severity(move) for move in self.moves}, defaultdict(list)
        for move in self.moves:
            sensor = self.view.sensors[move.column]
            apart = sensor.role in ("other", "flow") and severities[move.column] != "info"
            by_part[sensor.name if apart else ""].append(move)
        findings = [self._finding(part, moves, severities) for part, moves in by_part.items()]
        self._settle(severities)
        return findings

    def _finding(self, part: str, moves: list[Move], severities: dict[int, Severity]) -> Finding:
        view = self.view
        moves = sorted(
            moves,
            key=lambda m: (
                -RANK[severities[m.column]],
                view.sensors[m.column].role != "inlet",
                -abs(m.excess) / m.shift.least,
            ),
        )
        lead, sensor = moves[0], view.sensors[moves[0].column]
        names = [view.sensors[move.column].name for move in moves]
        subject, everyone = _subject(view, self.rack), view.entities.names
        nodes = [everyone[row] for row in view.racks[self.rack]] if self.rack else everyone
        return Finding(
            rule=FleetShift.rule,
            kind="fleet_shift",
            subject=subject,
            part=part,
            # A large job moves the fleet often, and its list of nodes would be stored each time for no one's use.
            nodes=() if severities[lead.column] == "info" else tuple(nodes),
            labels={"group": view.name} | ({"rack": self.rack} if self.rack else {}),
            sensors=tuple(names),
            summary=f"Across {subject} ({len(nodes):,} nodes), the median {sensor.name} has "
            f"{'risen' if lead.excess > 0 else 'fallen'} from {sensor.show(lead.shift.reference)} to "
            f"{sensor.show(lead.level)}{f', and {listed(names[1:])} moved too' if names[1:] else ''}.",
            severity=severities[lead.column],
            wait=_WAITS[bool(self.rack), sensor.role == "inlet"],
            period=SLOW_INTERVAL_S if self.rack else 0,
            sensor_kind=sensor.kind,
            excess=lead.excess,
            reading=float(lead.level),
            expected=float(lead.shift.reference),
            began=lead.shift.since,
        )

    def _settle(self, severities: dict[int, Severity]) -> None:
        """Take lasting shifts as normal. A new load takes with it the heat and fan speeds that follow it."""
        view, following = self.view, ~with_role(self.view.sensors, "inlet", *LOADS)
        for move in self.moves:
            lasted = view.watched - move.shift.began
            harmless = severities[move.column] == "info" or lasted >= view.accept_after
            if harmless and NEW_NORMAL.is_over(lasted, move.shift.steps):
                for column in (move.column, *np.flatnonzero(following & self.loads[move.column]).tolist()):
                    self.series.settle(self.rack, view.sensors[column].name, self.series.levels(self.rack)[column])
