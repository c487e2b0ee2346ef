"""Say what each sensor was taken for, and which nodes were judged together."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from oddwatch.terms.sensor import Sensor

_MOST_NAMES = 8
_BAD = {"high": "high is bad", "low": "low is bad", "both": "high or low is bad", "none": "never alerts"}


def meaning(sensor: "Sensor") -> str:
    """Such as `temperature in °C, high is bad`."""
    role = sensor.role if sensor.kind in (sensor.role, "other") else f"{sensor.role} ({sensor.kind})"
    return f"{role}{f' in {sensor.unit}' if sensor.unit else ''}, {_BAD[sensor.bad]}"


def decisions(sensors: list["Sensor"], groups: list[dict[str, Any]]) -> Iterator[str]:
    alike: dict[str, list[str]] = {}
    for sensor in sensors:
        part = str(sensor.part)
        alike.setdefault(meaning(sensor), []).append(sensor.name + (f" ({part})" if part not in sensor.name else ""))
    for text, names in alike.items():
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        yield f"{text}: {', '.join(names[:_MOST_NAMES])}{more}"
    for group in groups:
        yield f"peer group {group['name']}: {group['nodes']:,} nodes, such as {', '.join(group['examples'][:3])}"
