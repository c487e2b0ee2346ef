"""Tell nodes apart by the parts that they have."""

from collections import Counter

import numpy as np

from oddwatch.model.sensor import COOLING, Sensor
from oddwatch_scoring.arrays import Ints, Mask

MIN_KIND = 6
"""Fewer nodes than this may be one chassis with one trouble."""
_MAX_BUILDS = 12

Build = frozenset[tuple[str, str]]
"""The family and name of each part."""


def _part(sensor: Sensor) -> tuple[str, str] | None:
    """Drives, memory and cards come and go within one kind of node, and say little about its cooling."""
    family = sensor.part.family
    if family == "coolant":
        return "liquid", ""
    if (family == "gpu" and sensor.role != "error") or (family == "cpu" and sensor.role in ("temperature", "margin")):
        return family, str(sensor.part)
    return ("fan", sensor.name) if sensor.role in COOLING and family != "psu" else None


def builds(sensors: list[Sensor], heard: Mask) -> tuple[list[Build], Ints]:
    """The builds, commonest first, and each node's. A few nodes that only lack parts are those of a build, and ill."""
    of_sensor = list(map(_part, sensors))
    parts = sorted(set(filter(None, of_sensor)))
    has = np.zeros((len(heard), len(parts) + 1), bool)
    for column, part in enumerate(of_sensor):
        has[:, parts.index(part) if part else -1] |= heard[:, column] & bool(part)
    packed = np.ascontiguousarray(np.packbits(has, axis=1))
    _, first, which, counts = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True, return_counts=True
    )
    found: list[Build] = []
    place = np.zeros(len(first), np.int64)
    for pattern in np.argsort(-counts, kind="stable").tolist():
        own = frozenset(parts[index] for index in np.flatnonzero(has[first[pattern]]))
        nearest = min(found, key=lambda build: (not own <= build, len(own ^ build)), default=None)
        if nearest is None or (len(found) < _MAX_BUILDS and _is_distinct(own, nearest, counts[pattern])):
            found.append(nearest := own)
        place[pattern] = found.index(nearest)
    return found, place[which]


def _is_distinct(own: Build, nearest: Build, count: int) -> bool:
    families, theirs = ({family for family, _ in build} for build in (own, nearest))
    if own <= nearest and "cpu" in theirs - families:
        return False  # Every node has a CPU, so its collector has missed it.
    return count >= MIN_KIND or bool((families - theirs) & {"gpu", "liquid"})


def describe(build: Build) -> str:
    """Such as `2cpu-4fan` or `2cpu-liquid`."""
    counts = Counter(family for family, _ in build)
    words = [f"{counts[family]}{family}" for family in ("cpu", "gpu", "fan") if counts[family]]
    return "-".join(words + ["liquid"] * bool(counts["liquid"])) or "nodes"
