"""These routes show Slurm's nodes and jobs for a stream, and the actions that the daemon has taken on those nodes."""

from collections import defaultdict
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Query

from oddwatch.api.alerting.remarks import Remark
from oddwatch.api.parameters import STREAM_PREFIX, DaemonDep, FilterParam, TimeParam, TimeRangeDep, WorkerDep, time_or
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.slurm import ActionJson, JobJson, JobRunJson, SlurmNodeJson, SlurmStatusJson
from oddwatch.api.streams.job_run import DEFAULT_ENTITIES, JobRun
from oddwatch.model.slurm import SlurmJob
from oddwatch.runtime.slurm_poller import SlurmPoller
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import EARLIEST, LATEST, format_time

router = make_router("slurm", STREAM_PREFIX)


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
def get_job(
    daemon: DaemonDep,
    worker: WorkerDep,
    poller: _PollerDep,
    job_id: str,
    time: TimeParam = None,
    start: TimeParam = None,
    end: TimeParam = None,
    entity: FilterParam = None,
    sensor: FilterParam = None,
    limit: Annotated[
        int, Query(ge=1, le=100_000, description="`series` has at most this many entities.")
    ] = DEFAULT_ENTITIES,
) -> Json[JobRunJson]:
    """Return one job, with the readings of its nodes side by side over its run.

    Of a large job, `series` keeps the chosen `entity`, those under an alert during the run, and those furthest from the
    others. `start`, `end` and `sensor` narrow the readings.
    """
    if (found := poller.job(job_id, _optional_time(time))) is None:
        raise HTTPException(404, f"no job has the id {quote(job_id)}")
    job, ended = found
    fields = _job_fields(job, _entities_by_node(poller))
    fields["ended"] = format_time(ended) if ended and ended < LATEST else None
    run = JobRun(worker.stream.name, fields["entities"], job.started or EARLIEST, (ended or LATEST) - 1)
    firing = [alert.event for alert in daemon.router.alerts(run.stream)]
    alerts = run.alerts(daemon.store.state.event_log, firing)
    period = time_or(start, EARLIEST), time_or(end, LATEST)
    readings = run.readings(daemon.store.history, period, len(worker.status.sensors), sensor)
    return untyped_json(fields | run.record(readings, alerts, entity, limit))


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
