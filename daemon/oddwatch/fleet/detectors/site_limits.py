"""This module works out the upper limits that apply to each node, where the config gives none, for the rule `limit`.

A device's own limits go first. Otherwise the defaults apply, but a default warning limit is raised for a kind of
hardware that has always been over it, as water-cooled nodes are whose air is not what cools them.
"""

from typing import NamedTuple

import numpy as np

from oddwatch.fleet.detectors.base import StreamView
from oddwatch.fleet.sensors.device_limits import DeviceLimit, device_limits
from oddwatch.model.clock import Periodic
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, filled, regrid
from oddwatch_scoring.robust import column_quantile

# These values are judgements.
_PLAUSIBLE_LIMITS_CELSIUS = 30, 126
"""A device that has no limit reports 0, 127 or more."""
_WARNING_GAP_CELSIUS = 5
"""A device that reports only its critical limit gets a warning limit so far below it."""
_WARM_QUANTILE = 0.9
"""A kind of hardware is over a limit if the node at this quantile is."""
_HEADROOM_CELSIUS = 4
"""That kind's warning limit is then raised to so far above that node."""
_MIN_NODES = 6
"""Fewer nodes than this that have always been over a limit may be one chassis with one fault."""
_MANY_NODES = 20
"""So many nodes that have always been over a limit are a kind of hardware, even before the kinds have been found."""
_USUAL_MEMORY_S = DAY_S


class RaisedLimit(NamedTuple):
    """A `RaisedLimit` records that some nodes have a higher warning limit than the default for one sensor."""

    column: int
    nodes_over: int
    """So many nodes have always been over the default limit."""
    limits: Floats
    """This gives each node's warning limit."""


@stored("site_limits", "first usual reported")
class SiteLimits:
    """`SiteLimits` keeps what each node usually reads, and the limits that it has reported, as nodes by sensors."""

    def __init__(self) -> None:
        self.first, self.usual = np.empty((2, 0, 0), np.float32)
        """These hold each first reading, and the mean of the last day, which is never allowed above the first."""
        self.reported = np.empty((0, 0), np.float32)
        """This holds the last plausible value of each sensor that is a device's limit."""
        self._raised: list[RaisedLimit] = []
        self._updates, self._seconds = Periodic(MINUTE_S), 0.0
        self._sensors: list[Sensor] = []
        self._device_limits: list[DeviceLimit] = []

    @property
    def raised(self) -> list[RaisedLimit]:
        """Return the default limits that are raised for some nodes, as of the last step."""
        return self._raised

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.first, self.usual = regrid(self.first, np.nan, rows, columns), regrid(self.usual, np.nan, rows, columns)
        self.reported = regrid(self.reported, np.nan, rows, columns)
        self._updates.last = None

    def upper_limits(self, view: StreamView) -> tuple[Floats, Floats]:
        """Learn from a step, and return the warning and the critical limits, which broadcast to nodes by sensors."""
        if self.first.shape != view.validated.values.shape:
            # A checkpoint of the first release has no such tables.
            self.realign(*(np.full(size, -1) for size in view.validated.values.shape))
        if view.sensors != self._sensors:
            self._sensors, self._device_limits = view.sensors, device_limits(view.sensors)
            self._updates.last = None
        self._seconds += view.seconds
        if (seconds := self._updates.due(self._seconds)) is not None:
            self._learn_usual(view, seconds)
        warning = np.array([[sensor.warning_above for sensor in view.sensors]], np.float64)
        critical = np.array([[sensor.critical_above for sensor in view.sensors]], np.float64)
        if not (self._raised or self._device_limits):
            return warning, critical
        warning, critical = (np.repeat(limits, len(view.entities), axis=0) for limits in (warning, critical))
        for raised in self._raised:
            warning[:, raised.column] = raised.limits
        # Critical limits come first, since each implies a warning limit that a reported one replaces.
        for column, limit, is_critical in sorted(self._device_limits, key=lambda own: not own.is_critical):
            rows = self._note_reported(view, limit)
            own = self.reported[rows, limit]
            if is_critical:
                warning[rows, column], critical[rows, column] = own - _WARNING_GAP_CELSIUS, own
            else:
                above = critical[rows, column]
                warning[rows, column] = own
                critical[rows, column] = np.where(above > own, above, own + _WARNING_GAP_CELSIUS)
        return warning, critical

    def _note_reported(self, view: StreamView, column: int) -> Ints:
        """Keep the limits in this column of the step, and return the rows of the nodes that have ever reported one."""
        values = view.validated.values[:, column]
        plausible = (values >= _PLAUSIBLE_LIMITS_CELSIUS[0]) & (values <= _PLAUSIBLE_LIMITS_CELSIUS[1])
        self.reported[plausible, column] = values[plausible]
        return np.flatnonzero(~np.isnan(self.reported[:, column]))

    def _learn_usual(self, view: StreamView, seconds: float) -> None:
        own_limits = {own.column for own in self._device_limits}
        columns = [c for c, sensor in enumerate(view.sensors) if sensor.has_default_limits and c not in own_limits]
        values, first, usual = view.validated.values[:, columns], self.first[:, columns], self.usual[:, columns]
        first = self.first[:, columns] = np.where(np.isnan(first), values, first)
        usual = self.usual[:, columns] = np.fmin(
            usual + filled(values - usual) * min(seconds / _USUAL_MEMORY_S, 1), first
        )
        is_over = usual >= [view.sensors[column].warning_above for column in columns]
        places = np.flatnonzero(is_over.sum(axis=0) >= _MIN_NODES).tolist()
        raised = (_raised_limit(view, columns[place], usual[:, place].astype(np.float64)) for place in places)
        self._raised = list(filter(None, raised))


def _raised_limit(view: StreamView, column: int, usual: Floats) -> RaisedLimit | None:
    """Return a sensor's raised limits, given what each node usually reads, or None if the default suits the site."""
    sensor, groups = view.sensors[column], np.array([labels["group"] for labels in view.labels])
    is_over = usual >= sensor.warning_above
    levels, suits_a_kind_badly = np.where(is_over, usual, np.nan), False
    for group in np.unique(groups[is_over]):
        members = groups == group
        warm = column_quantile(usual[members, None], _WARM_QUANTILE)[0]
        if warm >= sensor.warning_above and (is_over & members).sum() >= _MIN_NODES:
            levels[members], suits_a_kind_badly = warm, True
    if not suits_a_kind_badly and is_over.sum() < _MANY_NODES:
        return None
    limits = np.minimum(np.ceil(levels) + _HEADROOM_CELSIUS, sensor.critical_above)
    return RaisedLimit(column, int(is_over.sum()), np.where(np.isnan(limits), sensor.warning_above, limits))
