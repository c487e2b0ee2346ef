"""Fans that report percent under the same name as others report RPM."""

from dataclasses import replace

import numpy as np

from oddwatch.model.step import Step
from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Mask

PERCENT_SUFFIX = "_percent"


@stored("percent_fans", "percent")
class PercentFans:
    """Moves fans that report percent out of a column in which other nodes report RPM."""

    def __init__(self) -> None:
        self.percent: dict[str, bool] = {}
        """By entity, once its fans have turned. A node that has ever reported over 100 is in RPM."""

    def split(self, step: Step, fans: Mask) -> Step:
        if not fans.any():
            return step
        fastest = np.fmax.reduce(step.values.T[fans], axis=0, initial=0)
        slow = (fastest > 0) & (fastest <= 100)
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
