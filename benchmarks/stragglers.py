"""This benchmark writes stragglers into real jobs, and measures what Slurm's state costs a large GPU cluster."""

import time
from collections import defaultdict
from dataclasses import replace

import numpy as np

from benchmarks.common import finish, report
from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.assembly.assembler import whole_step
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.kinds import FleetKind
from oddwatch.model.slurm import SlurmJob, SlurmNode
from oddwatch.pipeline.inputs import Data, SlurmUpdate
from oddwatch_collectors.collector import Message
from oddwatch_collectors.files.options import FileOptions
from tests.rig.gpus import GpuCluster
from tests.rig.needs import recording

CHANGES = {
    "10 °C hotter": ("cpu1_temp", lambda value: value + 10),
    "15 °C hotter": ("cpu1_temp", lambda value: value + 15),
    "35% less power": ("power", lambda value: value * 0.65),
}
NODES, GPUS, JOB_SIZE = 2000, 8, 8


def told(stream, steps):
    engine = FleetScorer(stream, frames=False)
    events = [event for step in steps for event in engine.score(step).events]
    return {event.labels["subject"] for event in events if "straggler" in event.summary}


def victims(stream, steps):
    """Choose a node, and its steps, from each job that has three or more nodes to itself for an hour."""
    schedule, teams = FleetScorer(stream).state.slurm, defaultdict(list)
    for number, step in enumerate(steps):
        own = defaultdict(list)
        for entity, jobs in schedule.at(step.time, step.entities).jobs.items():
            own[jobs[0].id] += [entity] * (len(jobs) == 1)
        for job, nodes in own.items():
            teams[job] += [(number, nodes)] * (len(nodes) >= 3)
    random, chosen = np.random.default_rng(1), {}
    for job, seen in teams.items():
        if len(seen) * (steps[1].time - steps[0].time) >= 3_600_000:
            node = random.choice(seen[len(seen) // 2][1])
            chosen[f"{node} in job {job}"] = node, [number for number, nodes in seen if node in nodes]
    return chosen


def written_in(name):
    stream = FleetStream(name="s", scagnostics_ms=0, slurm={"jobs_file": recording(f"{name}-jobs")})
    steps = list(map(whole_step, FleetKind(stream).open([recording(name)], FileOptions(), print).steps()))
    chosen = victims(stream, steps)
    report(f"{name}: stragglers as recorded", len(told(stream, steps)))
    for title, (prefix, change) in CHANGES.items():
        ill = [replace(step, values=step.values.copy()) for step in steps]
        for node, numbers in chosen.values():
            for step in map(ill.__getitem__, numbers):
                cells = step.entities.index(node), [s.lower().startswith(prefix) for s in step.sensors]
                step.values[cells] = change(step.values[cells])
        report(f"{name}: named of {len(chosen)} that are {title}", len(told(stream, ill) & chosen.keys()))


def cost():
    cluster = GpuCluster(NODES, GPUS)
    batch = cluster.decoder.decode([Message(b"".join(cluster.scrapes()), 0)], print)
    teams = [tuple(cluster.names[first : first + JOB_SIZE]) for first in range(0, NODES, JOB_SIZE)]
    jobs = {str(number): SlurmJob(str(number), nodes) for number, nodes in enumerate(teams)}
    news = SlurmUpdate(0, 0, dict.fromkeys(cluster.names, SlurmNode(("allocated",))), jobs)
    pipelines = [FleetKind(FleetStream(name="s", step=30, slurm=slurm)).pipeline() for slurm in (None, {})]
    spent = np.zeros((11, 2))
    for step in range(len(spent)):
        batch.readings["time"] += 30_000
        for side, pipeline in enumerate(pipelines):
            began = time.process_time()
            assert not any(o.errors for given in (news, Data(0, batch, True)) for o in pipeline.apply(given))
            spent[step, side] = time.process_time() - began
    without, with_jobs = spent[1:].mean(axis=0)
    report(f"CPU seconds that jobs add to a step of {NODES:,} nodes of {GPUS} GPUs", with_jobs - without)
    report("That step with jobs, over the same without", with_jobs / without)


if __name__ == "__main__":
    written_in("nocona-2021-08-11")
    written_in("nocona-2023-04-13")
    cost()
    finish()
