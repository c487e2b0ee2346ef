"""This module gives the same name to matching sensors whose ids differ between generations of hardware.

If most nodes have `Temp_14` and `Temp_15`, and the rest `Temp_1` and `Temp_2`, all are scored under the first pair.
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from oddwatch.fleet.nodes.registry import NodeRegistry
from oddwatch.model.step import Step
from oddwatch.model.stored import stored
from oddwatch_collectors.batch import Batch, Names

_MAX_SCHEMES = 64

Scheme = dict[str, str]
"""A scheme maps a node's own sensor names to the names that they are scored under. Other names stay as they are."""


@stored("namesakes", "usual=canonical schemes nodes")
@dataclass(slots=True)
class SameNamedSensors:
    """`SameNamedSensors` holds the numbering schemes of the sensors that share one stem, such as `Temp`."""

    canonical: list[str] = field(default_factory=list)
    """These are the names that the sensors are scored under."""
    schemes: list[Scheme] = field(default_factory=lambda: [{}])
    nodes: dict[str, int] = field(default_factory=dict)
    """This maps a node to the number of its scheme. The scheme is kept, so that a lost sensor renames no other."""

    def note(self, name_sets: list[list[str]]) -> None:
        """Choose the canonical names, given the sets of names that nodes have, with the commonest set first."""
        for names in name_sets:
            if len(names) > 1 and {*names} > {*self.canonical}:
                self.canonical = names

    def scheme_for(self, names: list[str], number: int) -> int:
        """Return the number of the scheme for a node that has these sensors, and has had scheme `number` so far.

        A scheme is added if no known scheme fits.
        """
        scheme = self.schemes[number]
        present, canonical = {*names}, {*self.canonical}
        if len(present) > 1 and present.isdisjoint(scheme):
            scheme, number = {}, 0  # New firmware has renumbered the sensors.
        if present <= (scheme.keys() or canonical) or not canonical:
            return number
        for other, known in enumerate(self.schemes):
            if present <= known.keys() and scheme.items() <= known.items():
                return other
        if not scheme and len(present) != len(canonical) and present & canonical:
            return 0  # The node has the canonical numbering, with other sensors fitted.
        scheme = dict(scheme)
        for name in names:
            if name not in scheme:
                scheme[name] = next(free for free in (*self.canonical, name, *scheme) if free not in scheme.values())
        if len(self.schemes) == _MAX_SCHEMES:
            return 0
        self.schemes.append(scheme)
        return len(self.schemes) - 1


@stored("numbering", "stems namesakes=by_stem")
class SensorIdMap:
    """`SensorIdMap` renames the sensors of steps and of late readings to their canonical names.

    The commonest ids are canonical, so a fleet of one generation keeps its names. Other ids are matched in order.
    """

    def __init__(self, registry: NodeRegistry, max_names: int) -> None:
        self._registry, self._max_names = registry, max_names
        self.stems: dict[str, str] = {}
        """This maps a sensor's name to its stem, which is the name without the id."""
        self.by_stem: dict[str, SameNamedSensors] = {}

    def note(self, batch: Batch) -> None:
        """Remember the stems that a batch declares, up to `max_names` of the newest."""
        if not batch.stems.keys() <= self.stems.keys():
            self.stems = dict(list((self.stems | batch.stems).items())[-self._max_names :])
            stems = {*self.stems.values()}
            self.by_stem = {stem: family for stem, family in self.by_stem.items() if stem in stems}

    def align(self, step: Step) -> Step:
        """Return the step with every node's sensors under their canonical names."""
        known = self._registry.entities
        families: dict[str, list[str]] = {}
        for name in sorted(self.stems.keys() & step.sensors, key=_by_number):
            families.setdefault(self.stems[name], []).append(name)
        for stem, names in families.items():
            family = self.by_stem.setdefault(stem, SameNamedSensors())
            family.nodes = {node: number for node, number in family.nodes.items() if node in known}
            if family.nodes or not {*names} <= {*family.canonical}:
                step = _aligned(step, names, family)
        return step

    def rename(self, late: Batch) -> Batch:
        """Return a batch of late readings with its sensors under their canonical names."""
        sensors, readings = Names({name: code for code, name in enumerate(late.sensors)}), late.readings.copy()
        for family in (family for family in self.by_stem.values() if family.nodes):
            codes = np.array([[sensors[scheme.get(name, name)] for name in late.sensors] for scheme in family.schemes])
            numbers = np.array([family.nodes.get(name, 0) for name in late.entities])[readings["entity"]]
            original = late.readings["sensor"]
            readings["sensor"] += codes[numbers, original] - original
        return replace(late, readings=readings, sensors=list(sensors))


def _aligned(step: Step, names: list[str], family: SameNamedSensors) -> Step:
    """Return the step with the sensors of one stem, which are `names`, moved to their canonical columns."""
    columns = dict(zip(step.sensors, step.values.T, strict=True))
    values = np.column_stack([columns.pop(name) for name in names])
    # Nodes with one scheme and the same sensors are handled together.
    numbers = np.array([family.nodes.get(node, 0) for node in step.entities], np.uint8)
    marks = np.ascontiguousarray(np.column_stack([numbers, ~np.isnan(values)]))
    _, first, patterns, counts = np.unique(
        marks.view(f"V{marks.shape[1]}").ravel(), return_index=True, return_inverse=True, return_counts=True
    )
    name_sets = [[names[place] for place in np.flatnonzero(marks[row, 1:])] for row in first]
    family.note([name_sets[pattern] for pattern in np.argsort(-counts, kind="stable") if not numbers[first[pattern]]])
    members = np.split(np.argsort(patterns, kind="stable"), np.cumsum(counts)[:-1])
    units = dict(step.units)
    # Nodes with every sensor go first, since they show the scheme of the nodes that lack a sensor.
    for present, rows in sorted(zip(name_sets, members, strict=True), key=lambda pattern: -len(pattern[0])):
        before = int(numbers[rows[0]])
        number = family.scheme_for(present, before)
        if number != before:
            family.nodes |= {step.entities[row]: number for row in rows.tolist()}
        for name in present:
            canonical = family.schemes[number].get(name, name)
            if canonical not in columns:
                columns[canonical] = np.full(len(values), np.nan)
            columns[canonical][rows] = values[rows, names.index(name)]
            if name in units:
                units.setdefault(canonical, units[name])
    if not family.nodes or not columns:
        return step
    sensors = sorted(columns)
    return replace(step, sensors=sensors, values=np.column_stack([columns[name] for name in sensors]), units=units)


def _by_number(name: str) -> tuple[list[str], str]:
    """Return a sort key that puts `Temp_9` before `Temp_10`."""
    return [part.zfill(20) for part in re.split(r"(\d+)", name)], name
