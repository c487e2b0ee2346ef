"""The settings of a stream of kind `fleet`."""

import re
from functools import cached_property
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, Field, model_validator

from oddwatch.config.slurm import SlurmSettings
from oddwatch.config.stream import Name, Stream, readable_by
from oddwatch.model.sensor import Direction, Role, SensorKind
from oddwatch_collectors.files.inventory import read_inventory
from oddwatch_collectors.formats.gpus import MODEL
from oddwatch_collectors.hostlist import NodeSet
from oddwatch_collectors.labels import label_name
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.settings import Duration, ReadableFile, Settings

DetectorName = Literal["outlier", "degraded", "fleet_shift", "silent", "sensor_fault", "limit", "shape"]

DEFAULT_NAME_PATTERN = r"[A-Za-z][A-Za-z0-9]*-(?P<rack>\d+)-(?P<slot>\d+)(\..*)?"


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None
    return pattern


Pattern = Annotated[str, AfterValidator(_compiles)]


class SensorSettings(Settings):
    kind: SensorKind | None = None
    role: Role | None = None
    part: str | None = None
    bad: Direction | None = None
    unit: str | None = None
    valid_min: float | None = None
    valid_max: float | None = None
    warning_above: float | None = None
    critical_above: float | None = None
    warning_below: float | None = None
    critical_below: float | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.valid_min is not None and self.valid_max is not None and self.valid_min >= self.valid_max:
            raise ValueError("valid_min must be under valid_max")
        return self


def _is_node_list(value: str) -> str:
    NodeSet(value)
    return value


class GroupSettings(Settings):
    name: Name
    match: Annotated[str, AfterValidator(_is_node_list)] = "*"
    labels: dict[str, str] = {}

    def matches(self, node: str) -> bool:
        """Return whether `match` names the node, in any letter case."""
        return node.lower() in self._nodes

    @cached_property
    def _nodes(self) -> NodeSet:
        return NodeSet(self.match.lower())


class FleetStream(Stream):
    kind: Literal["fleet"] = "fleet"
    catch_up: Duration = 300.0
    rules: Rules = Rules()
    sensor: dict[str, SensorSettings] = {}

    name_pattern: Pattern = DEFAULT_NAME_PATTERN
    inventory: Annotated[ReadableFile, readable_by(read_inventory)] | None = None
    group: list[GroupSettings] = []
    group_by: str | None = None
    find_groups: bool = True
    max_group: int = Field(250_000, ge=1)
    slurm: SlurmSettings | None = None

    detectors: list[DetectorName] = list(get_args(DetectorName))
    default_limits: bool = True
    persist_for: Duration | None = None
    accept_after: Duration = 86_400.0
    forget_after: Duration = 30 * 86_400.0
    max_sensors: int = Field(512, ge=1)

    def placing_labels(self) -> set[str]:
        """The labels that say where an entity stands or which group it is in, as written and as tags are."""
        names = {
            "rack",
            "chassis",
            "slot",
            MODEL,
            self.group_by,
            *(key for group in self.group for key in group.labels),
        }
        return {spelled for name in names if name for spelled in (name, label_name(name))}
