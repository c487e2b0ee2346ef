"""This module keeps a stream's copy of Slurm's nodes and jobs, and matches them to the stream's entities."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from oddwatch.config.slurm import SlurmSettings
from oddwatch.fleet.nodes.hostnames import HostnameIndex
from oddwatch.model.slurm import SlurmJob, SlurmNode, Standing
from oddwatch.model.stored import stored
from oddwatch.pipeline.inputs import SlurmUpdate
from oddwatch_collectors.files.jobs import JobRun

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Allocation:
    """An `Allocation` gives each entity's Slurm node and running jobs at one time. Every table is keyed by entity."""

    nodes: dict[str, SlurmNode] = field(default_factory=dict)
    jobs: dict[str, list[SlurmJob]] = field(default_factory=dict)
    out: dict[str, Standing] = field(default_factory=dict)
    """This gives the standing of the entities that are not in service."""


class PastJobs:
    """`PastJobs` holds the jobs of a jobs file, which stands in for Slurm when a recording is scored."""

    def __init__(self, runs: list[JobRun]) -> None:
        self._runs = runs
        self._starts, self._ends = np.array([(run.start, run.end) for run in runs], np.int64).reshape(-1, 2).T
        self.nodes = {node for run in runs for node in run.nodes}

    def running(self, time: int) -> list[int]:
        """Return the indices of the runs that were under way at `time`, in milliseconds since the epoch."""
        return np.flatnonzero((self._starts <= time) & (time < self._ends)).tolist()

    def at(self, time: int) -> dict[str, SlurmJob]:
        """Return the jobs that were running at `time`, by id."""
        return _jobs_of([self._runs[index] for index in self.running(time)])

    def find(self, job: str) -> tuple[SlurmJob, int] | None:
        """Return a job and its end in milliseconds since the epoch, or None if the file lacks the job."""
        runs = [run for run in self._runs if run.job == job]
        return (_jobs_of(runs)[job], max(run.end for run in runs)) if runs else None


def _jobs_of(runs: list[JobRun]) -> dict[str, SlurmJob]:
    """Merge the runs of each job into one job, which has the nodes of all and the other fields of the earliest."""
    by_job = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.start):
        by_job[run.job].append(run)
    jobs = {}
    for job, job_runs in by_job.items():
        first = job_runs[0]
        nodes = tuple(sorted({node for run in job_runs for node in run.nodes}))
        jobs[job] = SlurmJob(job, nodes, first.start, first.user, first.partition, first.name)
    return jobs


@stored("schedule", "nodes jobs since halted")
class SlurmState:
    """`SlurmState` holds the nodes and jobs that the journalled Slurm updates, or a jobs file, have described."""

    def __init__(self, settings: SlurmSettings | None) -> None:
        self._settings = settings
        self._past_jobs = PastJobs(settings.runs) if settings and settings.runs else None
        self.nodes: dict[str, SlurmNode] = {}
        self.jobs: dict[str, SlurmJob] = {}
        self.since = 0
        """The nodes and jobs hold for steps from this time on, in milliseconds since the epoch."""
        self.halted = ""
        """This says why Oddwatch has stopped acting on Slurm. It is empty if Oddwatch has not stopped."""
        self._index: HostnameIndex | None = None
        self._names: tuple[list[str], dict[str, str]] | None = None
        self._allocation: tuple[object, Allocation] | None = None

    def resume(self) -> None:
        """Discard a checkpoint's nodes and jobs if the config no longer polls Slurm."""
        if self._settings is None or self._past_jobs:
            self.nodes, self.jobs, self.halted = {}, {}, ""

    def update(self, change: SlurmUpdate) -> bool:
        """Apply an update, and return whether a node was added or removed, or has other partitions or features."""
        before = self.nodes
        self._allocation = None
        self.nodes, self.jobs = _updated(before, change.nodes), _updated(self.jobs, change.jobs)
        self.since, self.halted = change.since, change.halted
        if before.keys() != self.nodes.keys():
            self._index = self._names = None
            return True
        return any(_label_sources(before[name]) != _label_sources(node) for name, node in change.nodes.items() if node)

    def names(self, entities: list[str]) -> dict[str, str]:
        """Return the Slurm name of each entity that Slurm knows."""
        if self._index is None:
            self._index = HostnameIndex(self._past_jobs.nodes if self._past_jobs else self.nodes)
        if self._names is None or self._names[0] is not entities:
            self._names = entities, self._index.entries(entities)
            self._allocation = None
        return self._names[1]

    def labels(self, entities: list[str]) -> dict[str, dict[str, str]]:
        """Return the labels that Slurm gives each entity. Like an inventory's labels, they hold for data of any age.

        The `partition` label is the node's smallest partition, which is the most specific.
        """
        if not self.nodes:
            return {}
        sizes = Counter(name for node in self.nodes.values() for name in node.partitions)
        labels = {}
        for entity, name in self.names(entities).items():
            partitions = sorted(self.nodes[name].partitions, key=lambda partition: (sizes[partition], partition))
            own = {
                "partition": partitions[0] if partitions else "",
                "partitions": ",".join(partitions),
                "features": ",".join(sorted(self.nodes[name].features)),
            }
            labels[entity] = {key: text for key, text in own.items() if text}
        return labels

    def at(self, time: int | None, entities: list[str]) -> Allocation:
        """Return the allocation at a step's time. It is empty for a step that is older than Slurm's present view."""
        if time is None or not (self._past_jobs or (self.nodes and time >= self.since)):
            return Allocation()
        names = self.names(entities)
        running = self._past_jobs.running(time) if self._past_jobs else None
        if self._allocation is None or self._allocation[0] != running:
            jobs = self._past_jobs.at(time) if self._past_jobs else self.jobs
            self._allocation = running, _allocate(names, self.nodes, jobs)
        return self._allocation[1]

    def warnings(self, entities: list[str]) -> list[str]:
        """Return a warning if Slurm's names and the entities match in fewer than half of the possible cases."""
        listed = self._past_jobs.nodes if self._past_jobs else self.nodes
        names = self.names(entities)
        if not listed or 2 * len(names) >= min(len(entities), len(listed)):
            return []
        source = "the jobs file" if self._past_jobs else "Slurm"
        unknown = next(entity for entity in entities if entity not in names)
        return [
            f"{source} knows {len(names):,} of {len(entities):,} nodes: it lacks "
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
    """Return `known` with the changes applied. A change of None deletes its item."""
    return {name: item for name, item in (known | changes).items() if item is not None}


def _label_sources(node: SlurmNode) -> object:
    return node.partitions, node.features
