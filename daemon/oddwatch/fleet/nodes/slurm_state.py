"""Slurm's nodes and jobs, as a stream has been told them, by the names that its entities go by."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from oddwatch.config.slurm import SlurmSettings
from oddwatch.fleet.nodes.hostnames import HostnameIndex
from oddwatch.model.slurm import SlurmJob, SlurmNode, Standing
from oddwatch.model.stored import stored
from oddwatch.pipeline.inputs import SlurmUpdate
from oddwatch_collectors.files.jobs import Run

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Allocation:
    """By entity."""

    nodes: dict[str, SlurmNode] = field(default_factory=dict)
    jobs: dict[str, list[SlurmJob]] = field(default_factory=dict)
    out: dict[str, Standing] = field(default_factory=dict)
    """Those that are not in service."""


class PastJobs:
    """Those of a file."""

    def __init__(self, runs: list[Run]) -> None:
        self._runs = runs
        self._starts, self._ends = np.array([(run.start, run.end) for run in runs], np.int64).reshape(-1, 2).T
        self.nodes = {node for run in runs for node in run.nodes}

    def running(self, time: int) -> list[int]:
        return np.flatnonzero((self._starts <= time) & (time < self._ends)).tolist()

    def at(self, time: int) -> dict[str, SlurmJob]:
        return _gathered([self._runs[index] for index in self.running(time)])

    def find(self, job: str) -> tuple[SlurmJob, int] | None:
        """With its end."""
        runs = [run for run in self._runs if run.job == job]
        return (_gathered(runs)[job], max(run.end for run in runs)) if runs else None


def _gathered(runs: list[Run]) -> dict[str, SlurmJob]:
    by_job = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.start):
        by_job[run.job].append(run)
    return {
        job: SlurmJob(
            job, tuple(sorted({n for run in own for n in run.nodes})), one.start, one.user, one.partition, one.name
        )
        for job, own in by_job.items()
        for one in own[:1]
    }


@stored("schedule", "nodes jobs since halted")
class SlurmState:
    def __init__(self, settings: SlurmSettings | None) -> None:
        self._settings = settings
        self._past = PastJobs(settings.runs) if settings and settings.runs else None
        self.nodes: dict[str, SlurmNode] = {}
        self.jobs: dict[str, SlurmJob] = {}
        self.since = 0
        self.halted = ""
        self._directory: HostnameIndex | None = None
        self._names: tuple[list[str], dict[str, str]] | None = None
        self._allocation: tuple[object, Allocation] | None = None

    def resume(self) -> None:
        if self._settings is None or self._past:
            self.nodes, self.jobs, self.halted = {}, {}, ""

    def take(self, news: SlurmUpdate) -> bool:
        """Returns whether any node's partitions or features have changed."""
        before, self._allocation = self.nodes, None
        self.nodes, self.jobs = _updated(before, news.nodes), _updated(self.jobs, news.jobs)
        self.since, self.halted = news.since, news.halted
        if before.keys() != self.nodes.keys():
            self._directory = self._names = None
            return True
        return any(_kind(before[name]) != _kind(node) for name, node in news.nodes.items() if node)

    def names(self, entities: list[str]) -> dict[str, str]:
        """Each entity's in Slurm."""
        if self._directory is None:
            self._directory = HostnameIndex(self._past.nodes if self._past else self.nodes)
        if self._names is None or self._names[0] is not entities:
            self._names, self._allocation = (entities, self._directory.entries(entities)), None
        return self._names[1]

    def labels(self, entities: list[str]) -> dict[str, dict[str, str]]:
        """By entity. Like an inventory, they hold for data of any age. The smallest partition says most."""
        sizes, labels = Counter(name for node in self.nodes.values() for name in node.partitions), {}
        for entity, name in self.names(entities).items() if self.nodes else ():
            partitions = sorted(self.nodes[name].partitions, key=lambda partition: (sizes[partition], partition))
            own = {
                "partition": "".join(partitions[:1]),
                "partitions": ",".join(partitions),
                "features": ",".join(sorted(self.nodes[name].features)),
            }
            labels[entity] = {key: text for key, text in own.items() if text}
        return labels

    def at(self, time: int | None, entities: list[str]) -> Allocation:
        """Nothing, for a step that is too old for what Slurm says now."""
        if time is None or not (self._past or (self.nodes and time >= self.since)):
            return Allocation()
        names, running = self.names(entities), self._past and self._past.running(time)
        if self._allocation is None or self._allocation[0] != running:
            self._allocation = running, _allocate(names, self.nodes, self._past.at(time) if self._past else self.jobs)
        return self._allocation[1]

    def warnings(self, entities: list[str]) -> list[str]:
        listed, names = self._past.nodes if self._past else self.nodes, self.names(entities)
        if not listed or 2 * len(names) >= min(len(entities), len(listed)):
            return []
        unknown = next(entity for entity in entities if entity not in names)
        return [
            f"{'the jobs file' if self._past else 'Slurm'} knows {len(names):,} of {len(entities):,} nodes: it lacks "
            f"{unknown!r}, for one, and has names such as {min({*listed} - {*names.values()})!r}"
        ]


def _allocate(names: dict[str, str], nodes: dict[str, SlurmNode], jobs: dict[str, SlurmJob]) -> Allocation:
    running = defaultdict(list)
    for job in jobs.values():
        for name in job.nodes:
            running[name].append(job)
    known = {entity: node for entity, name in names.items() if (node := nodes.get(name)) and node.state}
    return Allocation(
        known,
        {entity: running[name] for entity, name in names.items() if name in running},
        {entity: standing for entity, node in known.items() if (standing := node.standing) != "in_service"},
    )


def _updated(known: dict[str, _Item], changes: dict[str, _Item | None]) -> dict[str, _Item]:
    return {name: item for name, item in (known | changes).items() if item is not None}


def _kind(node: SlurmNode) -> object:
    return node.partitions, node.features
