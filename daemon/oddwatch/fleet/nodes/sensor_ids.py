"""Let sensors that only an id tells apart meet their peers, where the ids differ between generations."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from oddwatch.fleet.nodes.registry import NodeRegistry
from oddwatch.model.step import Step
from oddwatch.model.stored import stored
from oddwatch_collectors.batch import Batch, Names

_MAX_SCHEMES = 64

Scheme = dict[str, str]
"""From a node's own names to those that they are scored under. A name that is not in it stays."""


@stored("namesakes", "usual schemes nodes")
@dataclass(slots=True)
class SameNamedSensors:
    """The sensors of one name, such as `Temp_14` and `Temp_15` on most nodes and `Temp_1` and `Temp_2` on the rest."""

    usual: list[str] = field(default_factory=list)
    schemes: list[Scheme] = field(default_factory=lambda: [{}])
    nodes: dict[str, int] = field(default_factory=dict)
    """The scheme of each node that has one. It is kept, so that a sensor that drops out moves no other."""

    def note(self, shown: list[list[str]]) -> None:
        """Takes the sets of names that nodes have, the commonest first."""
        for names in shown:
            if len(names) > 1 and {*names} > {*self.usual}:
                self.usual = names

    def scheme_for(self, names: list[str], number: int) -> int:
        """For a node that has had the scheme of this number."""
        scheme, own, usual = self.schemes[number], {*names}, {*self.usual}
        if len(own) > 1 and own.isdisjoint(scheme):
            scheme, number = {}, 0  # New firmware has renumbered them.
        if own <= (scheme.keys() or usual) or not usual:
            return number
        for other, known in enumerate(self.schemes):
            if own <= known.keys() and scheme.items() <= known.items():
                return other
        if not scheme and len(own) != len(usual) and own & usual:
            return 0  # The usual numbering, with other sensors fitted.
        scheme = dict(scheme)
        for name in names:
            if name not in scheme:
                scheme[name] = next(one for one in (*self.usual, name, *scheme) if one not in scheme.values())
        if len(self.schemes) == _MAX_SCHEMES:
            return 0
        self.schemes.append(scheme)
        return len(self.schemes) - 1


@stored("numbering", "stems namesakes")
class SensorIdMap:
    """The commonest ids give the names, so a fleet of one generation keeps its own. Others follow in order of id."""

    def __init__(self, layout: NodeRegistry, most: int) -> None:
        self._layout, self._most = layout, most
        self.stems: dict[str, str] = {}
        self.namesakes: dict[str, SameNamedSensors] = {}
        """By stem."""

    def note(self, batch: Batch) -> None:
        if not batch.stems.keys() <= self.stems.keys():
            self.stems = dict(list((self.stems | batch.stems).items())[-self._most :])
            stems = {*self.stems.values()}
            self.namesakes = {stem: own for stem, own in self.namesakes.items() if stem in stems}

    def align(self, step: Step) -> Step:
        known, families = self._layout.entities, dict[str, list[str]]()
        for name in sorted(self.stems.keys() & step.sensors, key=_by_number):
            families.setdefault(self.stems[name], []).append(name)
        for stem, names in families.items():
            own = self.namesakes.setdefault(stem, SameNamedSensors())
            own.nodes = {node: number for node, number in own.nodes.items() if node in known}
            if own.nodes or not {*names} <= {*own.usual}:
                step = _aligned(step, names, own)
        return step

    def rename(self, late: Batch) -> Batch:
        sensors, readings = Names({name: code for code, name in enumerate(late.sensors)}), late.readings.copy()
        for own in (own for own in self.namesakes.values() if own.nodes):
            codes = np.array([[sensors[scheme.get(name, name)] for name in late.sensors] for scheme in own.schemes])
            numbers = np.array([own.nodes.get(name, 0) for name in late.entities])[readings["entity"]]
            given = late.readings["sensor"]
            readings["sensor"] += codes[numbers, given] - given
        return replace(late, readings=readings, sensors=list(sensors))


def _aligned(step: Step, names: list[str], own: SameNamedSensors) -> Step:
    columns = dict(zip(step.sensors, step.values.T, strict=True))
    given = np.column_stack([columns.pop(name) for name in names])
    # Nodes with one scheme and the same sensors are dealt with together.
    numbers = np.array([own.nodes.get(node, 0) for node in step.entities], np.uint8)
    marks = np.ascontiguousarray(np.column_stack([numbers, ~np.isnan(given)]))
    _, first, kinds, counts = np.unique(marks.view(f"V{marks.shape[1]}").ravel(), True, True, True)
    shown = [[names[place] for place in np.flatnonzero(marks[row, 1:])] for row in first]
    own.note([shown[kind] for kind in np.argsort(-counts, kind="stable") if not numbers[first[kind]]])
    members = np.split(np.argsort(kinds, kind="stable"), np.cumsum(counts)[:-1])
    units = dict(step.units)
    # Those with every sensor go first, and show the scheme of those that lack one.
    for has, rows in sorted(zip(shown, members, strict=True), key=lambda kind: -len(kind[0])):
        number = own.scheme_for(has, before := int(numbers[rows[0]]))
        if number != before:
            own.nodes |= {step.entities[row]: number for row in rows.tolist()}
        for name in has:
            if (usual := own.schemes[number].get(name, name)) not in columns:
                columns[usual] = np.full(len(given), np.nan)
            columns[usual][rows] = given[rows, names.index(name)]
            if name in units:
                units.setdefault(usual, units[name])
    if not own.nodes or not columns:
        return step
    sensors = sorted(columns)
    return replace(step, sensors=sensors, values=np.column_stack([columns[name] for name in sensors]), units=units)


def _by_number(name: str) -> tuple[list[str], str]:
    return [part.zfill(20) for part in re.split(r"(\d+)", name)], name
