"""The fallback for sensors whose causes are not known: an unknown role, or a temperature with no power beside it."""

from typing import NamedTuple

import msgspec
import numpy as np

from oddwatch.fleet.detectors.acceptable_rule import AcceptableRule
from oddwatch.fleet.detectors.base import GroupView, by_part, clear_where
from oddwatch.fleet.detectors.deviation_rule import SHORT_WAIT, UNMOVED, USUAL_WAIT
from oddwatch.fleet.detectors.hot_part import CRITICAL_DEGREES
from oddwatch.fleet.expectations.relations import Related
from oddwatch.model.clock import Wait
from oddwatch.model.ending import Ending, not_recovered
from oddwatch.model.finding import WEAK, Finding, Kind, RuleResult
from oddwatch.model.phrases import quoted, still_reads
from oddwatch.model.sensor import HEATED, LOADS, with_role
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring import outliagnostics
from oddwatch_scoring.arrays import Floats, Mask, filled
from oddwatch_scoring.residuals import JUMP
from oddwatch_scoring.response import MIN_PEERS


class _Margins(NamedTuple):
    """In degrees for a temperature, and for anything else as a share of the smaller of reading and expectation."""

    hot_z: float
    degrees: float
    z: float
    above: float
    below: float


_ALONE = _Margins(4.5, 7, 5.5, 0.12, 0.18)
_JOINTLY = _Margins(6, 10, 15, 0.33, 0.8)
_FROM_MEDIAN = _Margins(6, 20, 8, 0.7, 1.5)
_FROM_LIKE_PEERS = _Margins(7, 20, 9, 0.45, 0.25)
_UNREST = 5
"""A departure must be this many times what the less settled nodes show all the time."""
_RESTLESS = 0.08
_SYMPTOM, _SYMPTOM_Z = 1.0, 5
"""Latencies and error rates follow the work too, which may double them. What is past that need be less rare."""
_LASTING = Wait(35 * MINUTE_S, 4)
_FEW_BINS = 12
"""Under this, the quartiles of the tree's edges are too rough for a fence."""


@stored("unexplained", "excused")
class FallbackOutlier(AcceptableRule):
    rule, kinds = "unexplained", ("degraded", "outlier")
    model = "relations"

    def judge(self, view: GroupView) -> RuleResult | None:
        if (related := view.expected.related) is None:
            return None if view.wiring.unexplained else RuleResult(self.rule, [], clear_where(view, view.beat.fresh))
        evidence = _Evidence(view, related)
        past, peers = related.residuals, related.peers
        tests: list[tuple[Kind, Floats, Floats]] = [
            ("degraded", evidence.changed_alone(), past.expected),
            ("degraded", evidence.changed_jointly(), past.joint_expected),
            ("outlier", evidence.far_from_all() * ~self.excused, evidence.median),
            ("outlier", evidence.far_from_like_peers() * ~self.excused, peers.expected),
        ]
        found = np.stack([strengths * (kind in view.kinds) for kind, strengths, _ in tests])
        findings = []
        for row in np.flatnonzero(found.max(axis=(0, 2)) >= WEAK).tolist():
            left = found[:, row].copy()
            while (own := left.max(axis=1)).max() >= WEAK:
                test = int((own >= min(own.max(), 1)).argmax())
                finding, columns = evidence.finding(tests[test][0], row, left[test], tests[test][2], test in (1, 2))
                finding = msgspec.structs.replace(finding, unlike_peers=bool(left[2:, columns].max() >= WEAK))
                findings += by_part(view, finding, columns)
                parts = {view.sensors[column].component for column in columns}
                left[:, [sensor.component in parts for sensor in view.sensors]] = 0
        # A change of job widens the tolerance, which is no sign that a fault has passed.
        lingering = evidence.measure(past.expected, np.inf, _ALONE) >= 1
        lingering |= evidence.measure(evidence.median, np.inf, _FROM_MEDIAN) * evidence.restless() >= WEAK
        is_clear = clear_where(view, ~np.isnan(related.values) & ~lingering)
        return RuleResult(self.rule, findings, is_clear, unrecovered=evidence.unrecovered)


class _Evidence:
    """Four tests, each giving a strength for every entity and sensor."""

    def __init__(self, view: GroupView, related: Related) -> None:
        self.view, self.related, self.values = view, related, related.values
        self.median = np.broadcast_to(related.peers.median, self.values.shape)
        self.degrees, self.loads = with_role(view.sensors, *HEATED), with_role(view.sensors, *LOADS)
        self.symptoms = ~self.degrees & [sensor.bad in ("high", "low") for sensor in view.sensors]
        self.judged = np.isin(np.arange(len(view.sensors)), related.columns)

    def measure(self, expected: Floats, z: Floats | float, margins: _Margins) -> Floats:
        """A reading that is a third of what is expected is as far off as one that is three times as much."""
        bad = np.array([sensor.bad for sensor in self.view.sensors])
        gap = self.values - expected
        smaller = np.minimum(np.abs(expected), np.abs(self.values))
        size = gap / np.where(self.degrees, 1, np.maximum(smaller, self.related.peers.floor))
        least = np.maximum(_UNREST * self.related.unrest, _SYMPTOM * self.symptoms)
        above, below = (
            np.where(
                np.isin(bad, (way, "both")), np.where(self.degrees, margins.degrees, np.maximum(share, least)), np.inf
            )
            for way, share in (("high", margins.above), ("low", margins.below))
        )
        large = np.abs(size) / np.where(size > 0, above, below)
        unusual = np.abs(z) / np.where(self.degrees, margins.hot_z, np.where(self.symptoms, _SYMPTOM_Z, margins.z))
        found: Floats = filled(np.minimum(large, unusual)) * self.judged
        return found

    def changed_alone(self) -> Floats:
        past = self.related.residuals
        counts = (self._to_blame() & ~self._turned_ordinary()) | self._stands_apart()
        return self._unlike_peers_too(self.measure(past.expected, past.z, _ALONE) * (counts & ~self._is_the_load()))

    def changed_jointly(self) -> Floats:
        """Siblings count as moving together by as much as the least of them has moved."""
        past, siblings, known = self.related.residuals, self.related.peers.siblings, ~np.isnan(self.values)
        each = self.measure(past.joint_expected, past.joint_z, _JOINTLY)
        # Without a reading of load, parts that all run hot are just a job.
        each[np.ix_(~(~np.isnan(past.z) & self.loads).any(axis=1), self.degrees)] = 0
        jointly = np.zeros_like(each)
        for label in np.flatnonzero(np.bincount(siblings) > 1):
            family = siblings == label
            least = np.where(known[:, family], each[:, family], np.inf).min(axis=1)
            jointly[:, family] = np.where(known[:, family].sum(axis=1) > 1, least, 0)[:, None] * known[:, family]
        return self._unlike_peers_too(jointly)

    def far_from_all(self) -> Floats:
        return self._isolated(self.measure(self.median, self.related.peers.z, _FROM_MEDIAN), self.median)

    def far_from_like_peers(self) -> Floats:
        peers = self.related.peers
        blame = filled(peers.blame)
        own = (blame == blame.max(axis=1, keepdims=True)) & (peers.z * peers.expected_z > 0)
        return self._isolated(self.measure(peers.expected, peers.expected_z, _FROM_LIKE_PEERS) * own, peers.expected)

    def _to_blame(self) -> Mask:
        """One sensor's move also shows, reversed, in those predicted from it. A residual counts where it best explains
        the rest, or fairly well and the sensor itself has moved that way.
        """
        past = self.related.residuals
        excess, blame = self.values - past.expected, filled(past.blame)
        top = blame.max(axis=1, keepdims=True)
        own: Mask = ((past.change * excess >= 0.5 * excess**2) & (blame >= 0.5 * top)) | (blame == top)
        return own

    def _turned_ordinary(self) -> Mask:
        """A new job can turn an unusual node into an ordinary one."""
        past, peers = self.related.residuals, self.related.peers
        excess, jumped = self.values - past.expected, np.abs(past.change) > JUMP * peers.floor
        ordinary = (self.values - peers.expected) * excess < 0.3 * excess**2
        turned: Mask = (jumped.sum(axis=1, keepdims=True) > jumped) & ordinary
        return turned

    def _stands_apart(self) -> Mask:
        """A sensor that no other predicts, such as the air's, answers for its own change."""
        past = self.related.residuals
        excess = self.values - past.expected
        apart: Mask = ~self.degrees & (np.abs(past.change - excess) < 0.35 * np.abs(excess))
        return apart

    def _is_the_load(self) -> Mask:
        """Where no name says which sensor is the load, it is the one that surprises both ways, as faults do not."""
        unknown = len(self.loads) > 2 and not self.loads.any()
        return self.related.residuals.restless & ~self.degrees & ~self.symptoms & unknown

    def restless(self) -> Mask:
        """Sensors that wander with the work, as no thermometer or tachometer does."""
        restless: Mask = ~self.degrees & (self.symptoms | (self.related.unrest > _RESTLESS / 2))
        return restless

    def _unlike_peers_too(self, found: Floats) -> Floats:
        """With no role to say what is bad, a change is a fault only if it takes the node away from its peers."""
        peers, change = self.related.peers, self.related.residuals.change
        away = np.fmax(np.sign(change) * peers.z, np.sign(change) * peers.expected_z)
        alone = (~np.isnan(self.values)).sum(axis=0) < MIN_PEERS
        return np.where(self.degrees | alone, found, np.minimum(found, filled(away) / np.where(self.restless(), 5, 1)))

    def _isolated(self, found: Floats, expected: Floats) -> Floats:
        """Weaken each finding that the spanning tree does not confirm, so that it can keep an alert but start none.

        Influence is taken for the whole piece beyond a long edge, since bad nodes side by side would each have none
        alone. The piece must be a minority, and its edge a fair part of its distance from the rest.
        """
        # A busy node among idle ones is hot or slow without being ill.
        busy = (filled(self.related.peers.z[:, self.loads]) > 3).any(axis=1, keepdims=True)
        found *= ((~np.isnan(self.values)).sum(axis=0) >= MIN_PEERS) & ~(busy & (self.degrees | self.symptoms))
        for column in np.flatnonzero((found >= 1).any(axis=0)):
            deviation = self.values[:, column] - expected[:, column]
            tree = outliagnostics(np.column_stack((deviation, self.related.peers.expected[:, column])), self.view.fence)
            count = int((tree.bins >= 0).sum())
            confirmed = (
                ((tree.gap > tree.bound) | (tree.n_bins < _FEW_BINS))
                & (tree.company <= min(max(8, 0.15 * count), count / 3))
                & (tree.gap * (np.nanmax(deviation) - np.nanmin(deviation)) >= 0.25 * np.abs(deviation))
            )
            found[~confirmed, column] = np.minimum(found[~confirmed, column], WEAK)
        return found

    def _runs_another_job(self, row: int, column: int, excess: float, due: float) -> bool:
        """With no names to tell load from heat, a node that differs in many ways at once may just be at other work."""
        peers = self.related.peers
        other_ways = len(set(peers.siblings[np.abs(peers.z[row]) > 3]) - {peers.siblings[column]})
        return not self.degrees[column] and other_ways >= 2 and abs(excess) < abs(due)

    def unrecovered(self, finding: Finding) -> Ending | None:
        """Return how a finding ends whose reading has not come back, where no change of work may be the reason."""
        column = next((c for c, sensor in enumerate(self.view.sensors) if sensor.name == finding.sensors[0]), None)
        if column is None or finding.reading is None:
            return None
        row = self.view.entities[finding.subject]
        value = float(self.values[row, column])
        unmoved = (finding.reading - value) * finding.excess < UNMOVED * finding.excess**2
        like_peers = (value - self.related.peers.expected[row, column]) * finding.excess < finding.excess**2 / 2
        return not_recovered(still_reads(self.view.sensors[column], value)) if unmoved and not like_peers else None

    def finding(
        self, kind: Kind, row: int, found: Floats, expected: Floats, together: bool
    ) -> tuple[Finding, list[int]]:
        """Return the finding for the sensor that is most to blame, with the columns that it names."""
        view, peers, entity = self.view, self.related.peers, self.view.entities.names[row]
        blame = filled(self.related.residuals.blame[row]) if kind == "degraded" else found
        column = int(np.where(found >= min(found.max(), 1), blame, -1).argmax())
        siblings = np.flatnonzero((peers.siblings == peers.siblings[column]) & (found >= WEAK))
        columns: list[int] = siblings.tolist() if together else [column]
        sensors = [view.sensors[c] for c in columns]
        reading, due = (float(np.mean(array[row, columns])) for array in (self.values, expected))
        if kind == "degraded":
            contrast = f"where {sensors[0].show(due)} is expected from its own baseline and the fleet's movement"
        elif together:
            count = int((~np.isnan(self.values[:, column])).sum()) - 1
            contrast = f"while the median of its {count:,} peers is {sensors[0].show(due)}"
        else:
            contrast = f"while peers that are otherwise like it read {sensors[0].show(due)}"
        hot = self.degrees[column] and abs(reading - due) >= CRITICAL_DEGREES * (1 if kind == "degraded" else 1.6)
        harmless = kind == "outlier" and self._runs_another_job(row, column, reading - due, due)
        wait = SHORT_WAIT if found[column] >= 1.5 and kind == "degraded" else USUAL_WAIT
        wait = Wait(20 * MINUTE_S, 3) if len(columns) > 1 and reading > due else wait
        words, figure = quoted(sensors, reading, float(view.beat.latest[row, column]), due)
        finding = Finding(
            rule=FallbackOutlier.rule,
            kind=kind,
            subject=entity,
            entities=(entity,),
            sensors=tuple(sensor.name for sensor in sensors),
            summary=f"{entity}: {words}, {contrast}.",
            severity="critical" if hot else "info" if harmless else "warning",
            strength=float(found[column]),
            wait=_LASTING if self.restless()[column] else wait,
            wait_to_join=None if self.restless()[column] else SHORT_WAIT,
            period=self.related.seconds,
            sensor_kind="temperature" if self.degrees[column] else "other",
            excess=reading - due,
            reading=figure,
            expected=due,
        )
        return finding, columns
