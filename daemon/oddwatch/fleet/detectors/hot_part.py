"""This module holds the rule `hot_part`, which finds a part that is hotter than its power, its inlet and its fans
explain.
"""

from collections import defaultdict

import numpy as np

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import Deviation, beyond
from oddwatch.fleet.detectors.heat_rule import HeatRule
from oddwatch.fleet.detectors.margins import Margins, celsius_margin, class_of
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.fleet.expectations.heat import UNMETERED_WORK_CELSIUS
from oddwatch.model.phrases import listed
from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Floats, filled, row_mean


@stored("hot_part", "calibration")
class HotPart(HeatRule):
    """`HotPart` compares each part's temperature with what the heat model expects."""

    rule = "hot_part"
    description = "A part is hotter than its power, its inlet temperature and its cooling explain."
    advice = "Check the part's heatsink, paste and mounting, and look for dust or a missing air baffle."
    model = "heat"

    # The margins and the number below are tuned.
    above = Margins(
        vs_peers=celsius_margin(sigmas=5, celsius=(5, 25), wanders=1.4, caution=0.6),
        vs_recent=celsius_margin(sigmas=4.5, celsius=(7.5, 9), wanders=1.8),
        vs_day=celsius_margin(sigmas=1, celsius=(3.5, 20), wanders=1.3, caution=1.5),
        lasting=celsius_margin(sigmas=0, celsius=(5, 20), wanders=1.4, caution=1),
    )
    ORDINARY_SIGMAS = 1.5
    """A healthy part may have read this many peer sigmas under its peers before it warmed."""
    MAX_DRIFT_FACTOR = 2
    """A drift is taken to be at most this many times the change from the last day."""

    def deviations(self, view: GroupView, comparison: Comparison) -> list[Floats]:
        """Return the deviations, less what a change of job would explain.

        A new job warms all of a node's like parts at once, so a sudden rise counts only as far as it is the part's own.
        Dust warms them all too, but for good. A drift is therefore the mean of the part's and of its like parts'.
        """
        unmetered = np.array([0.0 if part.follows_power else UNMETERED_WORK_CELSIUS for part in view.causes.heated])
        peers, recent, day = comparison.vs_peers, comparison.vs_recent, comparison.vs_day
        like_parts = _like_parts(view, comparison)
        # A rise that only ends an unusually cool time does not count. Some of it must show in the other tests.
        over_ordinary = peers + self.ORDINARY_SIGMAS * comparison.peer_sigma
        ends_cool_time = (_own_share(day, like_parts) < recent / 3) | (over_ordinary < recent / 2)
        own_rise = np.where(ends_cool_time, 0, _own_share(recent, like_parts))
        day = np.where(over_ordinary < day / 2, np.minimum(day, 0), day)
        # The last day has learned some of a slow fault, and the peers have not. A part that was born hot has no drift.
        drift = np.where(np.isnan(peers), day, np.minimum((peers + day) / 2, self.MAX_DRIFT_FACTOR * np.abs(day)))
        shared_drift = drift.copy()
        for targets in like_parts:
            shared_drift[:, targets] = row_mean(drift[:, targets])[:, None]
        tolerance = comparison.tolerance + unmetered
        drift = (beyond(drift, tolerance) + beyond(shared_drift, unmetered)) / 2
        # One look cannot tell a busy part among idle ones from a hot part, where its work is not metered.
        return [beyond(peers, tolerance + unmetered), beyond(own_rise, tolerance), drift, beyond(peers, tolerance)]

    def causes_clause(self, view: GroupView, comparison: Comparison, deviation: Deviation) -> str:
        part, values = view.causes.heated[deviation.target], view.model_input.values[deviation.row]
        causes = [view.sensors[part.drivers[0]].show(float(values[list(part.drivers)].sum()))]
        for words, columns in (("an inlet of", part.inlets), ("cooling at", part.cooling)):
            known = [value for value in values[list(columns)] if not np.isnan(value)]
            if known:
                sensor = view.sensors[columns[0]]
                lead = "fans at" if sensor.role == "fan" else words
                causes.append(f"{lead} {sensor.show(float(np.mean(known)))}")
        return f", given {listed(causes)}"


def _own_share(deviations: Floats, like_parts: list[list[int]]) -> Floats:
    """Return each deviation, less the mean excess of the node's other like parts."""
    own = deviations.copy()
    for targets in like_parts:
        alike = deviations[:, targets]
        others = (filled(alike).sum(axis=1, keepdims=True) - alike) / (len(targets) - 1)
        own[:, targets] = alike - np.maximum(others, 0)
    return own


def _like_parts(view: GroupView, comparison: Comparison) -> list[list[int]]:
    """Return the sets of targets that are like thermometers on several CPUs, GPUs or other numbered parts."""
    alike = defaultdict(list)
    for target, (column,) in enumerate(comparison.targets):
        sensor = view.sensors[column]
        if sensor.part.number is not None:
            alike[class_of(sensor), sensor.role, "".join(filter(str.isalpha, sensor.name))].append(target)
    return [targets for targets in alike.values() if len(targets) > 1]
