"""Slurm's nodes and jobs, and what was done to them."""

from collections import defaultdict
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query

from oddwatch.api.alerting.alerts import Filter, Remark
from oddwatch.api.parameters import Json, Moment, TheDaemon, TheSpan, Worker, moment
from oddwatch.model.slurm import SlurmJob
from oddwatch.runtime.slurm_poller import SlurmPoller
from oddwatch.runtime.stream.encoded_frame import significant
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import EARLIEST, LATEST, format_time

router = APIRouter(prefix="/api/v1/streams", tags=["slurm"])

_MOST_CHARTED = 32


async def _scheduler(daemon: TheDaemon, worker: Worker) -> SlurmPoller:
    if (scheduler := daemon.schedulers.get(worker.stream.name)) is None:
        raise HTTPException(404, f"the stream {worker.stream.name} has no [stream.slurm] in the config")
    return scheduler


TheScheduler = Annotated[SlurmPoller, Depends(_scheduler)]


def _when(time: str | None) -> int | None:
    return None if time is None else moment(time, 0)


def _entities(scheduler: SlurmPoller) -> dict[str, list[str]]:
    """By the node's name in Slurm."""
    entities = defaultdict(list)
    for entity, name in scheduler.names().items():
        entities[name].append(entity)
    return entities


def _job(job: SlurmJob, entities: dict[str, list[str]]) -> dict[str, Any]:
    return job.record() | {"nodes": job.nodes, "entities": [e for name in job.nodes for e in entities.get(name, ())]}


@router.get("/{name}/nodes")
def nodes(scheduler: TheScheduler, time: Moment = None, entity: Filter = None) -> Json:
    """Each node's state in Slurm, now or at a time, with the entities that stand for it."""
    entities, wanted = _entities(scheduler), entity and scheduler.names().get(entity, entity)
    return Json(
        [
            {"name": name, "entities": entities.get(name, []), **node.record()}
            | {"partitions": node.partitions, "features": node.features}
            for name, node in sorted(scheduler.nodes_at(_when(time)).items())
            if wanted in (None, name)
        ]
    )


@router.get("/{name}/jobs")
def jobs(
    scheduler: TheScheduler,
    time: Moment = None,
    entity: Filter = None,
    user: Filter = None,
    limit: Annotated[int, Query(ge=1, le=100_000)] = 1000,
) -> Json:
    """The jobs that run now or ran at a time, the largest first."""
    entities, node = _entities(scheduler), entity and scheduler.names().get(entity, entity)
    found = [
        job
        for job in scheduler.jobs_at(_when(time)).values()
        if user in (None, job.user) and (node is None or node in job.nodes)
    ]
    return Json([_job(job, entities) for job in sorted(found, key=lambda job: (-len(job.nodes), job.id))[:limit]])


@router.get("/{name}/jobs/{job_id}")
def job(daemon: TheDaemon, name: str, scheduler: TheScheduler, job_id: str, time: Moment = None) -> Json:
    """A job, with its nodes' readings side by side: `series` is by sensor and entity, at each of `times`.

    Those are up to 120 steps spread over its run. Of a large job 32 entities are given, those under an alert first.
    """
    if (found := scheduler.job(job_id, _when(time))) is None:
        raise HTTPException(404, f"no job has the id {quote(job_id)}")
    (own, ended), history = found, daemon.store.history
    record = _job(own, _entities(scheduler))
    record["ended"] = format_time(ended) if ended and ended < LATEST else None
    alerting = {entity for alert in daemon.hub.alerts(name) for entity in alert.event.entities}
    charted = sorted(record["entities"], key=lambda entity: entity not in alerting)[:_MOST_CHARTED]
    times = history.times(name, own.started or EARLIEST, (ended or LATEST) - 1, 50_000)
    times = times[::-1][:: -(-len(times) // 120) or 1][::-1]
    series = {
        sensor: dict(zip(charted, significant(values, 7).tolist(), strict=True))
        for sensor, values in history.side_by_side(name, charted, times).items()
    }
    return Json(record | {"times": list(map(format_time, times)), "series": series})


@router.get("/{name}/actions")
def actions(scheduler: TheScheduler, span: TheSpan, entity: Filter = None) -> Json:
    """What was done to nodes, or would have been, or was held back and why; the latest first."""
    node = entity and scheduler.names().get(entity, entity)
    return Json(scheduler.actions.entries(node, span.start, span.end, span.limit))


@router.post("/{name}/actions/reset")
async def reset(scheduler: TheScheduler, remark: Remark | None = None) -> Json:
    """Allow actions again after a cap has stopped them. Both counts start from zero."""
    remark = remark or Remark()
    await scheduler.reset(remark.created_by, remark.comment)
    return Json(scheduler.status())
