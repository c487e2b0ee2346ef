"""Prometheus metrics, read off the current state at each scrape, so that what has departed leaves."""

import time
from collections import Counter
from collections.abc import Iterator
from itertools import islice, product
from math import nan
from typing import get_args

from msgspec import json
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from oddwatch import __version__
from oddwatch.model.finding import RANK, Kind
from oddwatch.model.frame import Frame
from oddwatch.model.slurm import Standing
from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.slurm_poller import SlurmPoller
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.counters import Counters
from oddwatch_scoring.shape import MEASURES

_TOP_ENTITIES = 5
_MAX_PAIRS = 300

METRICS = {
    "outlying_score": "The share of a plot's spanning tree that lies in edges over the fence.",
    "outlying_influence": "The change in a plot's score without the entity, for its five strongest outliers.",
    "scagnostic": "One of the nine measures of the shape of a pair of sensors, from 0 to 1.",
    "entropy_bits": "The entropy of a sensor's recent readings across the fleet.",
    "qcat_entropy": "A QCAT's entropy in bits: over all contexts by their size, and for the 20 largest.",
    "qcat_uncertainty": "A QCAT's entropy over the most that its letters allow, from 0 to 1.",
    "qcat_surprisal": "The mean and the maximum surprisal of the last step's records, in bits.",
    "qcat_contexts": "The contexts that a QCAT counts.",
    "sensor_median": "The median reading of a sensor in a peer group, in the sensor's own unit.",
    "alerts_firing": "Alerts that are firing, silenced or not.",
    "alerts_pending": "Findings that have not yet fired.",
    "alerts_silenced": "Firing alerts that a silence mutes.",
    "readings_total": "Readings or records that reached the stream.",
    "steps_total": "Steps scored.",
    "scoring_seconds_total": "Time spent assembling and scoring steps.",
    "entities": "Entities heard in the last step.",
    "last_step_timestamp_seconds": "The time of the last step, on the data's clock.",
    "lag_seconds": "How old the last step's data was when the step closed.",
    "clock_skew_seconds": "How far an entity's clock is ahead of the fleet's, for the five furthest off.",
    "stream_stalled": "Whether no step has closed for too long.",
    "loop_age_seconds": "How long ago the stream's scoring loop last came round.",
    "scorers_failing": "Scorers that raised an error in the last step.",
    "queue_bytes": "Input that waits to be scored.",
    "collector_up": "Whether a collector has its source.",
    "shard_up": "Whether a shard is scored by its Ray actor, and not by the daemon in its place.",
    "shard_nodes": "The nodes in a shard's peer groups.",
    "shard_cpu_seconds_total": "Processor time of a shard's actors.",
    "shard_bytes_total": "What was sent to a shard's actors, and received from them.",
    "shard_losses_total": "Times that a shard's actor died or did not answer.",
    "ray_task_cpu_seconds_total": "Processor time of the tasks that build the coarse levels of history on Ray.",
    "ray_task_bytes_total": "What was sent to those tasks, and received from them.",
    "slurm_up": "Whether Slurm answered the last poll.",
    "slurm_last_answer_timestamp_seconds": "When Slurm last answered.",
    "slurm_nodes": "Slurm's nodes, by whether they are in service, resting, failed or taken out.",
    "slurm_jobs": "Running jobs.",
    "slurm_actions_total": "Actions on Slurm's nodes, by their outcome.",
    "slurm_actions_halted": "Whether a cap has stopped the actions.",
    "component_received_total": "What a component took in.",
    "component_sent_total": "What a component passed on.",
    "component_dropped_total": "What a component dropped, by reason.",
    "component_errors_total": "Failures of a component.",
    "notifier_up": "Whether a receiver's delivery task runs, and its last attempt did not fail.",
    "outbox_notices": "Notices that wait for a receiver.",
    "outbox_oldest_notice_age_seconds": "How long a receiver's oldest notice has waited, since the start at most.",
    "websocket_clients": "Connected websocket clients.",
    "websocket_skipped_frames_total": "Frames that a slow client did not get.",
    "store_writable": "Whether the last writes to the store succeeded.",
    "store_bytes": "The size of the store's files.",
    "config_last_reload_successful": "Whether the last reload was accepted.",
    "build_info": "The version, as a label.",
}

Sample = tuple[str, dict[str, str], float]


class _Metrics(Collector):
    def __init__(self, daemon: Daemon, requests: Counters) -> None:
        self._daemon, self._requests = daemon, requests

    def collect(self) -> Iterator[Metric]:
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(f"oddwatch_{name}", text)
            for name, text in METRICS.items()
        }
        for name, labels, value in self._samples():
            families[name].add_sample(f"oddwatch_{name}", labels, value)
        yield from families.values()

    def _samples(self) -> Iterator[Sample]:
        daemon = self._daemon
        yield "build_info", {"version": __version__}, 1
        yield "config_last_reload_successful", {}, daemon.reload_error is None
        yield "store_writable", {}, daemon.store.error is None
        yield "store_bytes", {}, daemon.store.size()
        yield from _component({"stream": "", "component": "server"}, self._requests)
        if errands := daemon.errands:
            yield "ray_task_cpu_seconds_total", {}, errands.seconds
            yield "ray_task_bytes_total", {"direction": "sent"}, errands.sent
            yield "ray_task_bytes_total", {"direction": "received"}, errands.received
        for route in daemon.delivery.routes.values():
            labels = {"notifier": route.name}
            yield "notifier_up", labels, route.is_up
            yield "outbox_notices", labels, len(route.lane.waiting)
            yield "outbox_oldest_notice_age_seconds", labels, route.lane.oldest_seconds
            yield from _component({"stream": "", "component": f"notifier/{route.name}"}, route.lane.tally)
        for name, worker in list(daemon.workers.items()):
            feed, alerts = daemon.feeds[name], daemon.hub.alerts(name)
            firing = Counter((alert.event.kind, alert.event.severity) for alert in alerts)
            samples: list[Sample] = [
                *(
                    ("alerts_firing", {"kind": k, "severity": s}, firing[k, s])
                    for k, s in product(get_args(Kind), RANK)
                ),
                (
                    "alerts_silenced",
                    {},
                    sum(bool(alert.silenced_by and alert.status()["silenced_by"]) for alert in alerts),
                ),
                ("websocket_clients", {}, len(feed.subscriptions)),
                ("websocket_skipped_frames_total", {}, feed.skipped),
                *_worker(worker),
                *(_slurm(scheduler) if (scheduler := daemon.schedulers.get(name)) else ()),
                *(_frame(worker.latest.frame) if worker.latest else ()),
            ]
            yield from ((metric, {"stream": name} | labels, value) for metric, labels, value in samples)


def _component(labels: dict[str, str], tally: Counters) -> Iterator[Sample]:
    counts = tally.snapshot()
    for name in ("received", "sent", "errors"):
        yield f"component_{name}_total", labels, counts[name]
    for reason, count in counts["dropped"].items():
        yield "component_dropped_total", labels | {"reason": reason}, count


def _worker(worker: StreamWorker) -> Iterator[Sample]:
    yield "readings_total", {}, worker.tally.snapshot()["received"]
    yield "steps_total", {}, worker.steps
    yield "scoring_seconds_total", {}, worker.step_seconds
    yield "alerts_pending", {}, len(worker.pending)
    yield "stream_stalled", {}, worker.stalled
    yield "scorers_failing", {}, len(worker.failing)
    yield "loop_age_seconds", {}, time.monotonic() - worker.came_round
    yield "queue_bytes", {}, worker.queued_bytes
    if worker.lag is not None:
        yield "lag_seconds", {}, worker.lag
    yield from _component({"component": "scoring"}, worker.tally)
    for intake in worker.intakes:
        yield "collector_up", {"collector": intake.name}, intake.state in ("connected", "finished")
        yield from _component({"component": f"collector/{intake.name}"}, intake.tally)
    for number, shard in enumerate(worker.shards.status() if worker.shards else (), 1):
        labels = {"shard": str(number)}
        yield from ((f"shard_{name}", labels, shard[name]) for name in ("up", "nodes"))
        yield from ((f"shard_{name}_total", labels, shard[name]) for name in ("cpu_seconds", "losses"))
        for way in ("sent", "received"):
            yield "shard_bytes_total", labels | {"direction": way}, shard[f"{way}_bytes"]


def _slurm(scheduler: SlurmPoller) -> Iterator[Sample]:
    standings = Counter(node.standing for node in scheduler.nodes_at(None).values())
    yield from (("slurm_nodes", {"standing": standing}, standings[standing]) for standing in get_args(Standing))
    yield "slurm_up", {}, scheduler.state == "connected"
    yield "slurm_jobs", {}, len(scheduler.jobs_at(None))
    yield "slurm_actions_halted", {}, bool(scheduler.actor.halted)
    if scheduler.answered:
        yield "slurm_last_answer_timestamp_seconds", {}, scheduler.answered / 1000
    for (action, outcome), count in list(scheduler.actions.counts.items()):
        yield "slurm_actions_total", {"action": action, "outcome": outcome}, count
    yield from _component({"component": "slurm"}, scheduler.tally)


def _frame(frame: Frame) -> Iterator[Sample]:
    yield "entities", {}, frame.heard
    yield "last_step_timestamp_seconds", {}, frame.time / 1000
    for plot in {(plot.group, *plot.sensors): plot for plot in frame.plots}.values():
        labels = {"group": plot.group, "sensors": ",".join(plot.sensors)}
        yield "outlying_score", labels, plot.outlying
        for entity, influence in list(plot.influence.items())[:_TOP_ENTITIES]:
            if influence < 0:
                yield "outlying_influence", labels | {"entity": entity}, influence
    shapes = frame.extras.get("scagnostics", {})
    pairs = ((group, *row) for group, rows in shapes.items() for row in json.decode(json.encode(rows)))
    for group, x, y, *values in islice(pairs, _MAX_PAIRS):
        for measure, value in zip(MEASURES, values, strict=True):
            yield "scagnostic", {"group": group, "x": x, "y": y, "measure": measure}, nan if value is None else value
    for name, qcat in frame.extras.get("qcats", {}).items():
        yield "qcat_contexts", {"qcat": name}, qcat["contexts"]
        for context, own in ({one["context"]: one for one in qcat["busiest"]} | {"": qcat}).items():
            yield "qcat_entropy", {"qcat": name, "context": context}, own["entropy"]
            yield "qcat_uncertainty", {"qcat": name, "context": context}, own["uncertainty"]
        for statistic, key in (("mean", "surprisal"), ("max", "max_surprisal")):
            if qcat[key] is not None:
                yield "qcat_surprisal", {"qcat": name, "statistic": statistic}, qcat[key]
    for sensor, bits in frame.entropy.items():
        yield "entropy_bits", {"sensor": sensor}, bits
    for group, sensors in frame.quantiles.items():
        for sensor, quantiles in sensors.items():
            yield "sensor_median", {"group": group, "sensor": sensor}, quantiles[2]
    for entity, seconds in list(frame.summary()["skew"].items())[:_TOP_ENTITIES]:
        yield "clock_skew_seconds", {"entity": entity}, seconds


def make_registry(daemon: Daemon, requests: Counters) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Metrics(daemon, requests))
    ProcessCollector(namespace="oddwatch", registry=registry)
    return registry
