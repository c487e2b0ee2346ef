"""Everything that was computed for one step of a fleet."""

from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from oddwatch.model.name_index import DEFAULT_GROUP
from oddwatch.model.sensor import Sensor
from oddwatch_collectors.times import format_time

QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]


@dataclass(frozen=True, slots=True)
class Plot:
    sensors: list[str]
    outlying: float
    bins: int
    influence: dict[str, float]
    """Entities whose leave-one-out difference is not zero, the most outlying first."""
    group: str = DEFAULT_GROUP

    def record(self) -> dict[str, Any]:
        group = {} if self.group == DEFAULT_GROUP else {"group": self.group}
        fields = {"sensors": self.sensors, "outlying": self.outlying, "bins": self.bins}
        return fields | group | {"influence": self.influence}


@dataclass(frozen=True, slots=True)
class Frame:
    """The arrays have a row for every entity that the stream knows, and NaN for no reading."""

    ARRAYS: ClassVar = ("values", "z", "expected")

    time: int
    heard: int
    entities: list[str]
    labels: list[dict[str, str]]
    sensors: list[Sensor]
    values: NDArray[np.float32]
    z: NDArray[np.float32]
    expected: NDArray[np.float32]
    plots: list[Plot]
    entropy: dict[str, float]
    quantiles: dict[str, dict[str, list[float]]]
    """By group and sensor."""
    skew: dict[str, float]
    extras: dict[str, Any] = field(default_factory=dict)
    """Further parts of the summary. Some may be JSON already, as `msgspec.Raw`."""
    fragments: list[dict[int, bytes]] = field(default_factory=list)
    """Each group's rows as history keeps them, if all groups were scored where that was seen to."""

    def record(self) -> dict[str, Any]:
        """What `score --emit steps` prints."""
        plots = [plot.record() for plot in self.plots]
        record = {"time": format_time(self.time), "entities": self.heard, "plots": plots, "entropy": self.entropy}
        return record | {key: self.extras[key] for key in ("records", "qcats") if key in self.extras}

    def summary(self) -> dict[str, Any]:
        """All that changes from step to step, but for the arrays."""
        skew = dict(sorted(self.skew.items(), key=lambda item: -abs(item[1]))[:50])
        return self.record() | {"quantiles": self.quantiles, "skew": skew} | self.extras

    def roster(self) -> dict[str, Any]:
        """What the rows and columns of the arrays are."""
        keys = sorted(set[str]().union(*self.labels))
        return {
            "names": self.entities,
            "labels": {key: list(map(dict.get, self.labels, repeat(key))) for key in keys},
            "sensors": [{"name": s.name, "kind": s.kind, "unit": s.unit} for s in self.sensors],
        }

    def cells(self) -> NDArray[np.float32]:
        return np.stack([getattr(self, name) for name in self.ARRAYS])

    @classmethod
    def assemble(cls, time: int, roster: dict[str, Any], summary: dict[str, Any], cells: NDArray[np.float32]) -> Self:
        """The inverse of `roster`, `summary` and `cells`."""
        rest = {key: value for key, value in summary.items() if key != "time"}
        columns = roster["labels"].items()
        return cls(
            time=time,
            heard=rest.pop("entities"),
            entities=roster["names"],
            labels=[{k: column[row] for k, column in columns if column[row]} for row in range(len(roster["names"]))],
            sensors=[Sensor(**sensor) for sensor in roster["sensors"]],
            plots=[Plot(**plot) for plot in rest.pop("plots")],
            entropy=rest.pop("entropy"),
            quantiles=rest.pop("quantiles"),
            skew=rest.pop("skew"),
            extras=rest,
            **dict(zip(cls.ARRAYS, cells, strict=True)),
        )
