"""What a detector is shown, and what it must provide."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar

from msgspec.structs import replace

from oddwatch.fleet.expectations.expected import Expected
from oddwatch.fleet.sensors.causes import SensorCauses
from oddwatch.fleet.sensors.validation import Validated
from oddwatch.model.finding import Finding, Kind, RuleResult
from oddwatch.model.name_index import DEFAULT_GROUP, NameIndex
from oddwatch.model.sensor import Sensor
from oddwatch.model.step import ModelInput
from oddwatch_scoring.arrays import Floats, Ints, Mask

Pair = tuple[str, str]


@dataclass(frozen=True, slots=True)
class StreamView:
    time: int
    seconds: float
    """Watched since the last step."""
    entities: NameIndex
    labels: list[dict[str, str]]
    sensors: list[Sensor]
    screened: Validated
    residents: Mask
    """The entities that would be missed."""
    periods: Callable[[Ints], Floats]
    """The usual seconds between some entities' reports."""
    skew: dict[str, float]


@dataclass(frozen=True, slots=True)
class GroupView:
    time: int
    watched: float
    seconds: float
    """Watched since the last beat."""
    round: float | None
    """Watched since the last round, if this beat is one."""
    name: str
    entities: NameIndex
    racks: dict[str, Ints]
    sensors: list[Sensor]
    beat: ModelInput
    wiring: SensorCauses
    expected: Expected
    steps: Floats
    """Each sensor's resolution."""
    entropy: dict[str, float]
    shapes: dict[Pair, list[float]]
    fresh_shapes: set[Pair]
    """The pairs that were measured in this beat."""
    kinds: list[Kind]
    """Those that the config asks for."""
    fence: float
    accept_after: float

    @property
    def title(self) -> str:
        return "the fleet" if self.name == DEFAULT_GROUP else f"group {self.name}"


class Detector:
    rule: ClassVar[str]
    kinds: ClassVar[tuple[Kind, ...]]
    """Of the findings that it can make."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        """Follow entities and sensors that come and go."""


class StreamDetector(Detector):
    """Judges each entity by itself, at every step."""

    def accept(self, finding: Finding, row: Mask) -> None:
        """Take what was found of this entity as normal from now on."""

    def repair(self, finding: Finding, row: Mask) -> None:
        """Forget what was found of it, and find only what is still there."""

    def revoke(self, finding: Finding, row: Mask) -> None:
        """Undo `accept` or `repair`."""

    def judge(self, view: StreamView) -> RuleResult:
        raise NotImplementedError


class GroupDetector(Detector):
    """Judges entities within one peer group, at every beat."""

    model: ClassVar[str] = ""
    """The name of the expectation that holds the rule's baselines, if it has any."""

    def accept(self, finding: Finding, cells: Mask) -> None:
        """Take what was found as normal from now on. `cells` marks the readings that it named."""

    def revoke(self, finding: Finding, cells: Mask) -> None:
        """Undo `accept`."""

    def judge(self, view: GroupView) -> RuleResult | None:
        """None says nothing of this beat."""
        raise NotImplementedError


def by_part(view: StreamView | GroupView, finding: Finding, columns: Iterable[int]) -> list[Finding]:
    """Return a finding for each part that these sensors are on. All keep the sentence that names them together."""
    sensors: dict[str, list[str]] = defaultdict(list)
    for column in columns:
        sensors[view.sensors[column].component].append(view.sensors[column].name)
    return [replace(finding, part=part, sensors=tuple(names)) for part, names in sensors.items()]


def clear_where(view: StreamView | GroupView, judged: Mask) -> Callable[[Finding], bool]:
    """An entity's finding can clear once every sensor that it named has been judged again."""

    def is_clear(finding: Finding) -> bool:
        columns = [column for column, sensor in enumerate(view.sensors) if sensor.name in finding.sensors]
        return finding.subject in view.entities and bool(judged[view.entities[finding.subject], columns].all())

    return is_clear
