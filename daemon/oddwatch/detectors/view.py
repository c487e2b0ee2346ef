"""What a detector is shown, and what it must provide."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from oddwatch.engine.shapes import Pair
from oddwatch.engine.topology import DEFAULT_GROUP
from oddwatch.sensors.screening import Screened
from oddwatch.sensors.table import Sensor
from oddwatch.terms.finding import Finding, Kind, Verdict
from oddwatch.terms.roster import Roster
from oddwatch_scoring.arrays import Floats, Ints, Mask
from oddwatch_scoring.peers import Peers
from oddwatch_scoring.residuals import Residuals

WEAK = 0.6
"""Findings down to this share of the threshold are reported, which gives alerts their hysteresis."""


@dataclass(frozen=True, slots=True)
class StreamView:
    time: int
    entities: Roster
    labels: list[dict[str, str]]
    sensors: list[Sensor]
    screened: Screened
    skew: dict[str, float]


@dataclass(frozen=True, slots=True)
class GroupView:
    time: int
    name: str
    entities: Roster
    racks: dict[str, Ints]
    sensors: list[Sensor]
    values: Floats
    held: Mask
    """The entities under a degraded alert."""
    peers: Peers
    residuals: Residuals
    entropy: dict[str, float]
    shapes: dict[Pair, list[float]]
    fresh_shapes: set[Pair]
    """The pairs that were measured in this step."""
    fence: float
    accept_after: int

    @property
    def title(self) -> str:
        return "the fleet" if self.name == DEFAULT_GROUP else f"group {self.name}"


class StreamDetector:
    """Judges each entity by itself."""

    kind: ClassVar[Kind]

    def realign(self, rows: Ints) -> None:
        """Follow entities that come and go."""

    def judge(self, view: StreamView) -> Verdict:
        raise NotImplementedError


class GroupDetector:
    """Judges entities within one peer group."""

    kind: ClassVar[Kind]

    def accept(self, finding: Finding) -> None:
        """Take what was found as normal from now on."""

    def judge(self, view: GroupView) -> Verdict:
        raise NotImplementedError


def clear_where(view: StreamView | GroupView, judged: Mask) -> Callable[[Finding], bool]:
    """An entity's finding can clear once every sensor that it named has been judged again."""
    column = {sensor.name: index for index, sensor in enumerate(view.sensors)}

    def is_clear(finding: Finding) -> bool:
        columns = [column[name] for name in finding.sensors if name in column]
        return finding.subject in view.entities and bool(judged[view.entities[finding.subject], columns].all())

    return is_clear


def listed(names: Iterable[str], most: int = 4) -> str:
    """`a`, `a and b`, `a, b and c`, or `a, b, c and 5 more`."""
    words = list(names)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def reads(sensors: list[Sensor], columns: Iterable[int], row: Floats) -> str:
    """`cpu1_temp reads 98 °C`, or for siblings `fan1 and fan2 read about 16,900 RPM`."""
    chosen = list(columns)
    value = sensors[chosen[0]].show(float(np.median(row[chosen])))
    return f"{listed(sensors[c].name for c in chosen)} {'reads' if len(chosen) == 1 else 'read about'} {value}"
