"""What a detector says about one step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import msgspec

Kind = Literal["outlier", "degraded", "fleet_shift", "silent", "sensor_fault", "limit", "shape", "disruption"]
Severity = Literal["info", "warning", "critical"]
RANK: dict[Severity, int] = {"info": 0, "warning": 1, "critical": 2}

Key = tuple[Kind, str]


class Finding(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    kind: Kind
    subject: str
    """An entity, or a scope such as a rack. With the kind, it identifies the finding from step to step."""
    summary: str
    entities: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()
    severity: Severity = "warning"
    labels: dict[str, str] = {}
    """The group and rack of a finding that names no entity."""
    strength: float = 1.0
    """In multiples of the detector's threshold. Under 1 it keeps an alert firing, but starts none."""
    patience: int = 1
    """How many steps in a row it takes to fire."""
    patience_to_join: int = 100
    """Fewer are enough where an incident next door bears it out."""
    sensor_kind: str = "other"
    excess: float = 0.0
    """The reading less what was expected, in the first sensor's unit."""
    lasting: bool = False
    """Never becomes the baseline by itself, like a stopped fan."""
    began: int | None = None
    """When a shift was first seen."""
    held_since: int | None = None
    """When the wider event began that explains this finding, if one does."""

    @property
    def key(self) -> Key:
        return self.kind, self.subject


@dataclass(frozen=True, slots=True)
class Verdict:
    kind: Kind
    findings: list[Finding]
    is_clear: Callable[[Finding], bool]
    """Whether this step had the data to show that an earlier finding, not repeated now, has passed."""
