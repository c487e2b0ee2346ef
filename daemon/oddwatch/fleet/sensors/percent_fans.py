"""This module separates fans that report percent from fans that report RPM under the same sensor name, so that the two
are never compared.
"""

from dataclasses import replace

import numpy as np

from oddwatch.model.step import Step
from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Mask

PERCENT_SUFFIX = "_percent"
_MAX_PERCENT = 100


@stored("percent_fans", "percent")
class PercentFans:
    """`PercentFans` remembers which nodes report their fans in percent, and moves those readings to sensors of their
    own.
    """

    def __init__(self) -> None:
        self.percent: dict[str, bool] = {}
        """This says whether each node whose fans have turned is in percent. A node that ever read over 100 is in
        RPM.
        """

    def split(self, step: Step, fans: Mask) -> Step:
        """Return the step with readings in percent moved to sensors whose names end in `PERCENT_SUFFIX`.

        `fans` marks the sensors that are taken to be in RPM. If every node is in percent, only the units change.
        """
        if not fans.any():
            return step
        fastest = np.fmax.reduce(step.values.T[fans], axis=0, initial=0)
        slow = (fastest > 0) & (fastest <= _MAX_PERCENT)
        if len(self.percent) < len(step.entities) or slow.any() or any(self.percent.values()):
            for row in np.flatnonzero(fastest).tolist():
                entity = step.entities[row]
                self.percent[entity] = bool(slow[row]) and self.percent.get(entity, True)
        if not any(self.percent.values()):
            return step
        names = [name for name, fan in zip(step.sensors, fans, strict=True) if fan]
        if all(self.percent.values()):
            return replace(step, units=step.units | dict.fromkeys(names, "%"))
        moved = np.array([self.percent.get(entity, False) for entity in step.entities])[:, None]
        columns = dict(zip(step.sensors, np.where(moved & fans, np.nan, step.values).T, strict=True))
        for name, column in zip(names, np.where(moved, step.values[:, fans], np.nan).T, strict=True):
            columns[name + PERCENT_SUFFIX] = np.fmax(column, columns.get(name + PERCENT_SUFFIX, np.nan))
        sensors = sorted(columns)
        units = step.units | dict.fromkeys(names, "RPM") | {name + PERCENT_SUFFIX: "%" for name in names}
        return replace(step, sensors=sensors, values=np.column_stack([columns[s] for s in sensors]), units=units)
