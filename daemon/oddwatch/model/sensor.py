"""A sensor, as the sensor table describes it."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from oddwatch_scoring.arrays import Mask

Role = Literal[
    "temperature",
    "margin",
    "inlet",
    "outlet",
    "fan",
    "flow",
    "power",
    "load",
    "clock",
    "counter",
    "error",
    "limit",
    "state",
    "other",
]
SensorKind = Literal["temperature", "ambient", "fan", "load", "other"]
"""The coarser classes that frames and the dashboard go by."""
Direction = Literal["high", "low", "both", "none"]

KIND_OF_ROLE: dict[Role, SensorKind] = {
    "temperature": "temperature",
    "outlet": "temperature",
    "inlet": "ambient",
    "fan": "fan",
    "power": "load",
    "load": "load",
    "clock": "load",
}
HEATED: tuple[Role, ...] = ("temperature", "margin", "outlet")
COOLING: tuple[Role, ...] = ("fan", "flow")
LOADS: tuple[Role, ...] = ("power", "load", "clock")
"""They follow the jobs."""
INERT: tuple[Role, ...] = ("counter", "error", "limit", "state")
"""Neither scored nor used to judge others."""


@dataclass(frozen=True, slots=True)
class Part:
    """What a sensor is on. With no family it is the node as a whole."""

    family: str = ""
    number: int | None = None
    board: str = ""
    """In a chassis that reports for several boards."""

    def __str__(self) -> str:
        return f"{self.board} {self.family}{'' if self.number is None else self.number}".strip()


@dataclass(frozen=True, slots=True)
class Sensor:
    name: str
    kind: SensorKind
    unit: str
    role: Role = "other"
    part: Part = Part()
    bad: Direction = "both"
    source: Literal["name", "values", "config"] = "name"
    """What decided the role."""
    field: str = ""
    """Which of the known fields of a GPU's exporter or driver it is, such as `xid`."""
    valid_min: float = -math.inf
    valid_max: float = math.inf
    warning_above: float = math.inf
    critical_above: float = math.inf
    warning_below: float = -math.inf
    critical_below: float = -math.inf

    @property
    def is_plotted(self) -> bool:
        """An exporter gives a dozen loads for each GPU, which would crowd out the sensors that are judged."""
        return self.role != "error" and not (self.field and self.bad == "none")

    @property
    def component(self) -> str:
        """The part that a finding on this sensor is about. A CPU or a GPU is one part, however many sensors it has."""
        shared = self.part.family in ("cpu", "gpu") and self.role not in COOLING
        return str(self.part) if shared else self.name

    def show(self, value: float) -> str:
        """A reading for a sentence, such as `16,940 RPM`."""
        if abs(value) >= 1e15 or not math.isfinite(value):
            digits = f"{value:.3g}"
        elif abs(value) >= 100 or self.role in (*HEATED, "inlet"):
            digits = f"{round(value):,}"
        else:
            digits = f"{value:.3g}"
        return f"{digits}{'' if self.unit in ('', '%') else ' '}{self.unit}"

    def record(self) -> dict[str, str]:
        """What was decided, for people to check."""
        return {key: str(getattr(self, key)) for key in ("name", "role", "part", "unit", "bad", "source")}


def with_role(sensors: list[Sensor], *roles: Role) -> Mask:
    return np.array([sensor.role in roles for sensor in sensors], bool)
