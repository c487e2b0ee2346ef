"""Whether one node is healthy now, for prologs and scripts."""

from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query

from oddwatch.alerts.new_findings import findings_of
from oddwatch.api.parameters import Json, TheDaemon
from oddwatch.fleet.nodes.hostnames import candidates_for, closest
from oddwatch.model.finding import RANK
from oddwatch.runtime.daemon import STUCK_SECONDS, Daemon
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.times import format_time

router = APIRouter(prefix="/api/v1", tags=["alerts"])

Health = Literal["healthy", "unknown", "ill"]


@router.get("/health")
def node_health(daemon: TheDaemon, node: Annotated[str, Query(min_length=1, max_length=200)]) -> Json:
    """`state` is ill under a warning or critical alert, silenced or not; unknown if nothing fresh is known."""
    fleets = [worker for worker in daemon.workers.values() if worker.stream.kind == "fleet"]
    found = [verdict for worker in fleets if (verdict := _judge(daemon, worker, node))]
    unseen: tuple[Health, str] = "unknown", "no stream has heard of it"
    state, summary = max(found, key=lambda one: ("healthy", "unknown", "ill").index(one[0]), default=unseen)
    return Json({"node": node, "state": state, "summary": summary})


def _judge(daemon: Daemon, worker: StreamWorker, node: str) -> tuple[Health, str] | None:
    stream, frame = worker.stream.name, latest.frame if (latest := worker.latest) else None
    pages = [alert.event for alert in daemon.hub.alerts(stream) if alert.event.severity != "info"]
    known = frame.entities if frame else [entity for event in pages for entity in event.entities]
    if (name := node if node in known else closest(node, candidates_for(node, known))) is None:
        return None
    if own := [event for event in pages if name in event.entities]:
        event = max(own, key=lambda event: RANK[event.severity])
        finding = next(finding for finding in findings_of(event) if finding.entity == name)
        told = f"as of {format_time(finding.time)}, {finding.summary.removeprefix(f'{name}: ')}"
        return "ill", f"{event.severity} since {event.started or event.since}, alert {event.id}: {told}"
    if frame is None or worker.stalled or stream in daemon.stuck(STUCK_SECONDS) or "engine" in worker.failing:
        return "unknown", f"the stream {stream} is not being scored"
    missed = any(one["kind"] == "silent" and name in one["entities"] for one in worker.pending)
    missed |= any(event.kind in ("silent", "sensor_fault") and not event.entities for event in pages)
    if missed and np.isnan(frame.values[frame.entities.index(name)]).all():
        return "unknown", "it has no reading in the latest step"
    return "healthy", f"no alert as of {format_time(frame.time)}"
