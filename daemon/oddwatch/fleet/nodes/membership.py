"""This module adds nodes and sensors to a stream and removes them. `FleetScorer` calls it at every step."""

from collections.abc import Callable

import numpy as np

from oddwatch.fleet.nodes.config_coverage import ConfigCoverage
from oddwatch.fleet.nodes.ephemeral import EphemeralNodes
from oddwatch.fleet.nodes.registry import NodeRegistry, RegistryChange
from oddwatch.model.clock import Clock
from oddwatch.model.step import Step
from oddwatch_scoring.arrays import Floats, Mask


class Membership:
    """`Membership` changes the set of entities and sensors, and has the learned tables follow each change.

    It has no state of its own. It calls `realign` whenever rows, columns or labels have changed.
    """

    def __init__(
        self,
        clock: Clock,
        registry: NodeRegistry,
        coverage: ConfigCoverage,
        lifetimes: EphemeralNodes,
        realign: Callable[[RegistryChange], None],
    ) -> None:
        self._clock = clock
        self._registry = registry
        self._coverage = coverage
        self._lifetimes = lifetimes
        self._realign = realign

    def admit(self, step: Step) -> None:
        """Add the step's new entities and sensors, as far as the configured limits allow."""
        if change := self._registry.admit(step):
            self._realign(change)

    def place(self, step: Step) -> tuple[Floats, int]:
        """Mark the step's names as seen. The clock must have advanced to the step.

        Return the step's values in the registry's rows and columns, and the number of entities that reported.
        """
        clock = self._clock
        values, reporting = self._registry.place(step, clock.count)
        self._lifetimes.note(clock.observed_seconds, clock.interval or 0, self._registry.reported_in(clock.count))
        return values, reporting

    def expired(self, time: int) -> tuple[Mask, Mask]:
        """Return masks of the entities and the sensors to remove before the step at `time`."""
        clock = self._clock
        entities, sensors = self._registry.expired(time, clock.count + 1)
        unconfirmed = self._coverage.expired(clock)
        short_lived = self._lifetimes.expired(clock.observed_seconds, clock.interval or 0)
        return entities | unconfirmed | short_lived, sensors

    def remove(self, entities: Mask, sensors: Mask) -> None:
        self._realign(self._registry.remove(entities, sensors))

    def readmit(self, names: set[str], last_seen: int) -> Mask | None:
        """Add removed nodes again as permanent nodes, and return a mask of their rows, or None if none was missing.

        `last_seen` is when the nodes last reported, in milliseconds since the epoch.
        """
        registry, clock = self._registry, self._clock
        missing = names - set(registry.entities.names)
        if not missing:
            return None
        self._realign(registry.reindex(sorted([*registry.entities.names, *missing]), registry.columns.names, set()))
        rows = registry.mask(missing)
        registry.entity_last_seen[rows] = clock.time or last_seen, clock.count - 1
        self._lifetimes.make_permanent(rows, clock.observed_seconds)
        return rows

    def refresh_labels(self) -> None:
        """Label and group the entities again, after Slurm's nodes have changed."""
        if len(self._registry.entities):
            self._realign(self._registry.refresh())

    def ephemeral_names(self) -> list[str]:
        """Return the names of the entities that are expected to come and go."""
        return [self._registry.entities.names[row] for row in np.flatnonzero(self._lifetimes.ephemeral)]
