"""Join the readings that sources send under different spellings of one node's name."""

from collections import Counter
from dataclasses import replace

import numpy as np

from oddwatch.fleet.nodes.hostnames import MOST_KIN, Hostname, closest
from oddwatch.fleet.nodes.registry import NodeRegistry
from oddwatch.model.step import Step, count_readings
from oddwatch.model.stored import stored
from oddwatch_collectors.batch import Batch, Names


@stored("aliases", "nodes suspects")
class Aliases:
    """A node keeps the name under which it was first scored.

    This works on steps and not on batches, since only a whole step shows that two spellings report the same
    sensors, and so are two nodes.
    """

    def __init__(self, layout: NodeRegistry) -> None:
        self._layout = layout
        self.nodes: dict[str, str] = {}
        """By alias."""
        self.suspects: set[str] = set()
        """Aliases that contradicted their node when last heard, as one does once if its sender is renamed."""
        self._keys: dict[str, str] = {}

    def join(self, step: Step, dropped: Counter[str]) -> Step:
        known = self._layout.entities
        self.nodes = {alias: node for alias, node in self.nodes.items() if node in known}
        self.suspects = {alias for alias in self.suspects if alias in self.nodes}
        if step.entities == known.names:
            return step
        own: set[str] = set()
        while True:
            strangers = map(step.entities.__getitem__, np.flatnonzero(known.positions(step.entities) < 0).tolist())
            self._learn([name for name in strangers if name not in self.nodes], own)
            if self.nodes.keys().isdisjoint(step.entities):
                return step
            joined, rivals, conflicts = self._joined(step)
            parted = {name for name in rivals if self._is_another(name)}
            if not parted:
                break
            # Their other spellings now have two nodes to choose from.
            own, left = own | parted, {self.nodes[name] for name in parted}
            self.nodes = {alias: node for alias, node in self.nodes.items() if node not in left}
        self.suspects = self.suspects.difference(step.entities) | rivals
        dropped.update(
            conflicting=conflicts, superseded=count_readings(step.values) - count_readings(joined.values) - conflicts
        )
        return joined

    def rename(self, late: Batch) -> Batch:
        if not self.nodes:
            return late
        entities, readings = Names(), late.readings.copy()
        codes = np.array([entities[self.nodes.get(name, name)] for name in late.entities], np.int32)
        readings["entity"] = codes[readings["entity"]]
        return replace(late, readings=readings, entities=list(entities))

    def _learn(self, new: list[str], own: set[str]) -> None:
        """Find the nodes of new names, but for those that are known to be their `own`."""
        if not new:
            return
        topology, keys, kin = self._layout.topology, self._keys, dict[str, list[str]]()
        names = *self._layout.entities.names, *self.nodes, *new
        self._keys = {name: keys.get(name) or Hostname.key_of(name) for name in names}
        if len({*self._keys.values()}) == len(self._keys):
            return
        wanted = {self._keys[name] for name in new}
        for name, key in self._keys.items():
            if key in wanted:
                kin.setdefault(key, []).append(name)
        # Of new spellings, the inventory's becomes the node's, or else the shortest.
        akin = [name for name in new if len(kin[self._keys[name]]) > 1]
        undecided = {*akin} - own
        for name in sorted(akin, key=lambda name: (name not in topology.inventory, len(name), name.swapcase())):
            alike = kin[self._keys[name]]
            if name in undecided and len(alike) <= MOST_KIN:
                node = closest(name, [one for one in alike if one not in undecided and one not in self.nodes])
                if node and self._may_join(name, node, alike):
                    self.nodes[name] = node
            undecided.discard(name)

    def _may_join(self, name: str, node: str, kin: list[str]) -> bool:
        """Not if the inventory lists both, nor if one could as well be a third, as `n1` can beside two domains."""
        ours, theirs = Hostname.of(name), Hostname.of(node)
        rows = {self._layout.topology.directory.find(one) for one in (name, node)} - {None}
        return len(rows) < 2 and all(other.fits(ours) == other.fits(theirs) for other in map(Hostname.of, kin))

    def _is_another(self, rival: str) -> bool:
        """A sender that is renamed in the middle of a step changes its case or domain, but not its zeros."""
        node = self.nodes[rival]
        return rival in self.suspects or node not in self._layout.entities or _differ_in_zeros(rival, node)

    def _joined(self, step: Step) -> tuple[Step, set[str], int]:
        """With the aliases that contradict their node, which are left out, and how many readings are in conflict."""
        names, nodes = step.entities, [self.nodes.get(name, name) for name in step.entities]
        entities = sorted(dict.fromkeys(nodes))
        index = {node: row for row, node in enumerate(entities)}
        rows = np.array([index[node] for node in nodes])
        values = np.full((len(entities), len(step.sensors)), np.nan)
        waiting = np.argsort([name in self.nodes for name in names], kind="stable")
        rivals, conflicts = set[str](), 0
        while len(waiting):  # One spelling of each node at a time, its own first.
            first = np.unique(rows[waiting], return_index=True)[1]
            turn, waiting = waiting[first], np.delete(waiting, first)
            held, given = values[rows[turn]], step.values[turn]
            both, either = ~np.isnan(held) & ~np.isnan(given), ~np.isnan(held) | ~np.isnan(given)
            unequal = both & (held != given)
            # Two sources of one node may have a few sensors in common. Two nodes have most.
            alike = unequal.any(axis=1) & (2 * both.sum(axis=1) > either.sum(axis=1))
            for place in np.flatnonzero(both.any(axis=1)).tolist():
                if alike[place] or _differ_in_zeros(names[turn[place]], nodes[turn[place]]):
                    rivals.add(names[turn[place]])
                    given[place] = np.nan
            conflicts += int(unequal.sum())
            values[rows[turn]] = np.where(np.isnan(held), given, held)
        labels: dict[str, dict[str, str]] = {}
        for name in sorted(step.labels.keys() - rivals):
            node = self.nodes.get(name, name)
            labels[node] = labels.get(node, {}) | step.labels[name]
        skew = {self.nodes.get(name, name): seconds for name, seconds in step.skew.items()}
        return replace(step, entities=entities, values=values, labels=labels, skew=skew), rivals, conflicts


def _differ_in_zeros(one: str, other: str) -> bool:
    return Hostname.of(one).padded != Hostname.of(other).padded
