"""These routes show Slurm's nodes and jobs for a stream, and the actions that the daemon has taken on those nodes."""

import math
from collections import defaultdict
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Query

from oddwatch.api.alerting.remarks import Remark
from oddwatch.api.parameters import STREAM_PREFIX, DaemonDep, FilterParam, TimeParam, TimeRangeDep, WorkerDep, time_or
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.slurm import ActionJson, JobJson, JobRunJson, SlurmNodeJson, SlurmStatusJson
from oddwatch.model.slurm import SlurmJob
from oddwatch.runtime.slurm_poller import SlurmPoller
from oddwatch.runtime.stream.encoded_frame import significant
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import EARLIEST, LATEST, format_time

router = make_router("slurm", STREAM_PREFIX)

# These limits are judgements of how much a chart of one job can show.
_MAX_CHARTED_ENTITIES = 32
_MAX_CHARTED_STEPS = 120
_MAX_RUN_STEPS = 50_000
_FLOAT32_DIGITS = 7


async def _find_poller(daemon: DaemonDep, worker: WorkerDep) -> SlurmPoller:
    """Return the stream's Slurm poller, or answer 404 if the stream has none."""
    if (poller := daemon.slurm_pollers.get(worker.stream.name)) is None:
        raise HTTPException(404, f"the stream {worker.stream.name} has no [stream.slurm] in the config")
    return poller


_PollerDep = Annotated[SlurmPoller, Depends(_find_poller)]


def _optional_time(time: str | None) -> int | None:
    return None if time is None else time_or(time, 0)


def _slurm_name(poller: SlurmPoller, entity: str | None) -> str | None:
    """Return Slurm's name for an entity of the stream. Any other name is returned as it is."""
    return poller.names().get(entity, entity) if entity else entity


def _entities_by_node(poller: SlurmPoller) -> dict[str, list[str]]:
    """Return the stream's entities, keyed by the name that their node has in Slurm."""
    entities = defaultdict(list)
    for entity, name in poller.names().items():
        entities[name].append(entity)
    return entities


def _job_fields(job: SlurmJob, entities_by_node: dict[str, list[str]]) -> dict[str, Any]:
    entities = [entity for node in job.nodes for entity in entities_by_node.get(node, ())]
    return job.record() | {"nodes": job.nodes, "entities": entities}


def _thin_out(times: list[int], max_count: int) -> list[int]:
    """Return at most `max_count` evenly spaced times, which always include the last."""
    stride = max(math.ceil(len(times) / max_count), 1)
    return times[::-stride][::-1]


@router.get("/nodes")
def list_nodes(poller: _PollerDep, time: TimeParam = None, entity: FilterParam = None) -> Json[list[SlurmNodeJson]]:
    """List each node's state in Slurm, now or at `time`."""
    entities = _entities_by_node(poller)
    only_node = _slurm_name(poller, entity)
    return untyped_json(
        [
            {"name": name, "entities": entities.get(name, []), **node.record()}
            | {"partitions": node.partitions, "features": node.features}
            for name, node in sorted(poller.nodes_at(_optional_time(time)).items())
            if only_node in (None, name)
        ]
    )


@router.get("/jobs")
def list_jobs(
    poller: _PollerDep,
    time: TimeParam = None,
    entity: FilterParam = None,
    user: FilterParam = None,
    limit: Annotated[int, Query(ge=1, le=100_000)] = 1000,
) -> Json[list[JobJson]]:
    """List the jobs that run now or ran at `time`, the largest first."""
    entities = _entities_by_node(poller)
    node = _slurm_name(poller, entity)
    jobs = [
        job
        for job in poller.jobs_at(_optional_time(time)).values()
        if user in (None, job.user) and (node is None or node in job.nodes)
    ]
    jobs.sort(key=lambda job: (-len(job.nodes), job.id))
    return untyped_json([_job_fields(job, entities) for job in jobs[:limit]])


@router.get("/jobs/{job_id}")
def get_job(daemon: DaemonDep, name: str, poller: _PollerDep, job_id: str, time: TimeParam = None) -> Json[JobRunJson]:
    """Return one job, with the readings of its nodes side by side over its run.

    Of a large job, the readings of 32 entities are given, and entities that are under an alert come first.
    """
    if (found := poller.job(job_id, _optional_time(time))) is None:
        raise HTTPException(404, f"no job has the id {quote(job_id)}")
    job, ended = found
    fields = _job_fields(job, _entities_by_node(poller))
    fields["ended"] = format_time(ended) if ended and ended < LATEST else None
    alerting = {entity for alert in daemon.router.alerts(name) for entity in alert.event.entities}
    charted = sorted(fields["entities"], key=lambda entity: entity not in alerting)[:_MAX_CHARTED_ENTITIES]
    history = daemon.store.history
    all_times = history.times(name, job.started or EARLIEST, (ended or LATEST) - 1, _MAX_RUN_STEPS)
    times = _thin_out(all_times, _MAX_CHARTED_STEPS)
    series = {
        sensor: dict(zip(charted, significant(values, _FLOAT32_DIGITS).tolist(), strict=True))
        for sensor, values in history.side_by_side(name, charted, times).items()
    }
    return untyped_json(fields | {"times": list(map(format_time, times)), "series": series})


@router.get("/actions")
def list_actions(poller: _PollerDep, period: TimeRangeDep, entity: FilterParam = None) -> Json[list[ActionJson]]:
    """List the actions on nodes that were taken, tried in a dry run or held back, newest first."""
    return untyped_json(poller.actions.entries(_slurm_name(poller, entity), period.start, period.end, period.limit))


@router.post("/actions/reset")
async def reset_actions(poller: _PollerDep, remark: Remark | None = None) -> Json[SlurmStatusJson]:
    """Allow actions on nodes again after a cap has stopped them.

    The hourly count and the total count both start from zero.
    """
    remark = remark or Remark()
    await poller.reset(remark.created_by, remark.comment)
    return untyped_json(poller.status())
