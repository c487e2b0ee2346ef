"""This module sorts nodes into builds, by the CPUs, GPUs, fans and liquid cooling that their sensors show."""

from collections import Counter

import numpy as np

from oddwatch.model.sensor import COOLING, Sensor
from oddwatch_scoring.arrays import Ints, Mask

MIN_KIND_NODES = 6
"""A kind of hardware needs this many nodes, since fewer may be one chassis with one fault. This is a judgement."""
_MAX_BUILDS = 12

Build = frozenset[tuple[str, str]]
"""A build is a set of parts, each given by its family and its name."""


def _part(sensor: Sensor) -> tuple[str, str] | None:
    """Return the part that a sensor shows, or None if the part does not count towards a build.

    Drives, memory and cards vary within one kind of node, and say little about its cooling.
    """
    family = sensor.part.family
    if family == "coolant":
        return "liquid", ""
    if (family == "gpu" and sensor.role != "error") or (family == "cpu" and sensor.role in ("temperature", "margin")):
        return family, str(sensor.part)
    return ("fan", sensor.name) if sensor.role in COOLING and family != "psu" else None


def builds(sensors: list[Sensor], reported: Mask) -> tuple[list[Build], Ints]:
    """Return the builds, with the commonest first, and the index of each node's build.

    `reported` marks the sensors that each node has. A few nodes that only lack parts of a build count as faulty nodes
    of that build.
    """
    of_sensor = list(map(_part, sensors))
    parts = sorted(set(filter(None, of_sensor)))
    # The extra column keeps the packed rows from being empty where no sensor shows a part.
    has = np.zeros((len(reported), len(parts) + 1), bool)
    for column, part in enumerate(of_sensor):
        if part:
            has[:, parts.index(part)] |= reported[:, column]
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
            nearest = own
            found.append(own)
        place[pattern] = found.index(nearest)
    return found, place[which]


def _is_distinct(own: Build, nearest: Build, count: int) -> bool:
    """Return whether `count` nodes with the parts `own` are a build of their own, apart from the `nearest` build."""
    families, nearest_families = ({family for family, _ in build} for build in (own, nearest))
    if own <= nearest and "cpu" in nearest_families - families:
        return False  # Every node has a CPU, so a collector has missed this node's CPU.
    return count >= MIN_KIND_NODES or bool((families - nearest_families) & {"gpu", "liquid"})


def describe(build: Build) -> str:
    """Return a build's name, such as `2cpu-4fan` or `2cpu-liquid`."""
    counts = Counter(family for family, _ in build)
    words = [f"{counts[family]}{family}" for family in ("cpu", "gpu", "fan") if counts[family]]
    if counts["liquid"]:
        words.append("liquid")
    return "-".join(words) or "nodes"
