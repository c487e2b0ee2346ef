"""`SlurmPoller` polls Slurm for one fleet, journals the changes of its nodes and jobs, and answers the API about them.

If the config asks for actions, it also passes the pipeline's present faults to `NodeActions`. That happens outside the
pipeline, so a replay never drains a node.
"""

import asyncio
import logging
import time
from concurrent.futures import Future
from typing import Any, TypeVar

import msgspec

from oddwatch.config.slurm import SlurmSettings
from oddwatch.fleet.nodes.hostnames import Hostname, HostnameIndex
from oddwatch.fleet.nodes.slurm_state import PastJobs
from oddwatch.model.clock import Wait
from oddwatch.model.slurm import NodeFault, SlurmJob, SlurmNode
from oddwatch.pipeline.inputs import SlurmUpdate
from oddwatch.runtime.ingest.queue import FULL_RETRY_S, ITEM_BYTES, QueueItem
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch.slurm import parse_text
from oddwatch.slurm.actions import NodeActions
from oddwatch.slurm.client import SlurmClient, SlurmError
from oddwatch.slurm.commands import Commands
from oddwatch.slurm.rest import Rest
from oddwatch.store.history.slurm import SlurmHistory
from oddwatch.store.state.actions import ActionLog
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.times import HOUR_S, LATEST, MINUTE_S, SECOND_MS, format_time, now_ms
from oddwatch_collectors.transports.simulator import SimulatorCollector

log = logging.getLogger("oddwatch.slurm")

_Item = TypeVar("_Item")

# These waits are judgements. Each lasts at least three steps or polls, however long those are.
_PRESENT = Wait(5 * MINUTE_S, 3)
"""A step that is older than this is past data."""
_LATE_LIVE_DATA = Wait(3 * HOUR_S, 3)
"""Slurm's present state still applies to live data that is this late, since its alerts page someone now."""
_JOBS_EXPIRY = Wait(10 * MINUTE_S, 3)
_STATES_EXPIRY = Wait(6 * HOUR_S, 3)
"""Jobs and node states are kept this long after Slurm's last answer. A drained node may since have been resumed."""
_ACTION_POLL_S = 0.5
"""Between polls, the poller looks this often for faults to act on."""


class SlurmPoller:
    """`SlurmPoller` runs on the event loop. Any thread may call `nodes_at`, `jobs_at`, `job` and `names`.

    With a file of past jobs or a simulator, it reads those instead of polling. Times are in milliseconds.
    """

    def __init__(self, settings: SlurmSettings, worker: StreamWorker) -> None:
        parts = worker.parts
        name, collectors = parts.stream.name, parts.stream.collector
        self._settings, self._stream, self._status = settings, parts.stream, worker.status
        self._pipeline, self._queue, self._router = parts.pipeline, parts.queue, parts.router
        url = settings.url
        self._slurm: SlurmClient = Rest(settings, url.get_secret_value()) if url else Commands(settings.timeout)
        self._history = SlurmHistory(parts.store.history, name)
        self._past_jobs = PastJobs(settings.runs) if settings.jobs_file else None
        simulators = [collector for collector in collectors if isinstance(collector, SimulatorCollector)]
        self._simulator = simulators[0] if simulators else None
        self._replays = any(collector.type in ("file", "simulator") for collector in collectors)
        self.actions = ActionLog(parts.store.state, name)
        self.node_actions = NodeActions(settings, self._slurm, self.actions)
        self.counters = Counters(f"{name}/slurm")
        self.polled = asyncio.Event()
        """This event is set once the first poll has succeeded or failed."""
        self.error: str | None = None
        self.answered: int | None = None
        """Slurm last answered at this time, in milliseconds since the epoch."""
        self._last_answer = time.monotonic()
        # These three are as last journalled. Each is replaced and never changed, so other threads may read them.
        self.nodes: dict[str, SlurmNode] = {}
        self.jobs: dict[str, SlurmJob] = {}
        self._halted = ""
        self._since: int | None = None
        self._journalling = asyncio.Lock()
        self._names: tuple[object, dict[str, str]] = None, {}
        if self._simulator and not self._past_jobs:
            self._simulator.report_jobs_to(self._simulate)

    def start(self) -> asyncio.Task[None]:
        """Start polling from what the pipeline knows. The stream must have been recovered, and must not be running."""
        self.nodes, self.jobs, self._halted = self._pipeline.slurm_snapshot()
        return asyncio.create_task(self._run())

    async def _run(self) -> None:
        try:
            await self._poll_forever()
        finally:
            await self._slurm.close()

    async def _poll_forever(self) -> None:
        due = 0.0
        while not (self._past_jobs or self._simulator):
            try:
                if time.monotonic() >= due:
                    due = time.monotonic() + self._settings.interval
                    await self._poll()
                if self.error is None and self._settings.action != "none" and await self._act():
                    await self._poll()
            except Exception as error:
                log.debug("%s failed", self.counters.name, exc_info=True)
                self.error = str(error) if isinstance(error, SlurmError) else f"{type(error).__name__}: {error}"
                self.counters.error(f"{self.error}; scoring goes on")
                due = time.monotonic() + self._settings.interval
                await self._expire()
            self.polled.set()
            await asyncio.sleep(min(self._settings.interval, _ACTION_POLL_S))
        self.polled.set()

    async def reset(self, by: str, comment: str) -> None:
        """Let actions go on after a cap has halted them, and log who asked for that."""
        await self.node_actions.reset(by, comment)
        await self._journal_changes()

    @property
    def state(self) -> str:
        """Return `starting`, `connected` or `disconnected`."""
        if self.error:
            return "disconnected"
        return "connected" if self.answered or self._past_jobs else "starting"

    def status(self) -> dict[str, Any]:
        """Return the `slurm` part of the stream's status, as the API serves it."""
        settings = self._settings
        per_hour, total = self.node_actions.caps(len(self.nodes))
        source = settings.jobs_file.name if settings.jobs_file else (self._simulator or self._slurm).describe()
        latest = self._pipeline.time
        return {
            "source": source,
            "state": self.state,
            "detail": self.error or "",
            "answered": format_time(self.answered) if self.answered else None,
            "nodes": len(self._past_jobs.nodes if self._past_jobs else self.nodes),
            "jobs": len(self.jobs_at(None)),
            "applies": latest is None or latest >= (self._since or 0),
            "action": settings.action,
            "dry_run": settings.dry_run,
            "max_per_hour": per_hour,
            "max_total": total,
            "halted": self.node_actions.halted,
            "paused": self._pause_reason() if settings.action != "none" else "",
        }

    def nodes_at(self, moment: int | None) -> dict[str, SlurmNode]:
        """Return the nodes whose state is known at a time, or with None at present, by their names in Slurm."""
        nodes = self.nodes if moment is None else self._history.at(SlurmNode, moment)
        return {name: node for name, node in nodes.items() if node.state}

    def jobs_at(self, moment: int | None) -> dict[str, SlurmJob]:
        """Return the jobs that run at a time, or with None at present, by id."""
        if self._past_jobs:
            return self._past_jobs.at((self._pipeline.time or 0) if moment is None else moment)
        return self.jobs if moment is None else self._history.at(SlurmJob, moment)

    def job(self, name: str, moment: int | None) -> tuple[SlurmJob, int | None] | None:
        """Return the job of this id and the time at which it ended, if it has. Return None for an unknown job."""
        if self._past_jobs:
            return self._past_jobs.find(name)
        if moment is None and (running := self.jobs.get(name)):
            return running, None
        return self._history.job(name, LATEST if moment is None else moment)

    def names(self) -> dict[str, str]:
        """Return the name in Slurm of each node in the latest frame that Slurm knows."""
        latest = self._status.latest
        entities = latest.frame.entities if latest else []
        listed = self._past_jobs.nodes if self._past_jobs else self.nodes.keys()
        cached_for, names = self._names
        if cached_for != (entities, listed):
            names = HostnameIndex(listed).entries(entities)
            self._names = (entities, listed), names
        return names

    async def _poll(self) -> None:
        nodes, jobs = await self._slurm.nodes(), await self._slurm.jobs()
        if self.error:
            log.info("%s answers again", self.counters.name)
        self.counters.count(received=1, sent=1)
        await self._record_answer(now_ms(), nodes, jobs)
        if self._settings.action != "none":
            await self.node_actions.follow(nodes, self._faults())

    async def _simulate(self, moment: int, sinfo: str, squeue: str) -> None:
        await self._record_answer(moment, parse_text.read_nodes(sinfo), parse_text.read_jobs(squeue))

    async def _record_answer(self, moment: int, nodes: dict[str, SlurmNode], jobs: dict[str, SlurmJob]) -> None:
        await self._journal_changes(nodes, jobs)
        self.error = None
        self.answered = now_ms()
        self._last_answer = time.monotonic()
        await asyncio.to_thread(self._history.record, moment, now_ms(), nodes, jobs)

    async def _expire(self) -> None:
        """Drop jobs and node states once Slurm has long failed. Partitions and features stay, for the peer groups."""
        silent_s = time.monotonic() - self._last_answer
        nodes = None
        if silent_s > _STATES_EXPIRY.at(self._settings.interval):
            nodes = {name: msgspec.structs.replace(node, state=(), reason="") for name, node in self.nodes.items()}
        await self._journal_changes(nodes, {} if silent_s > _JOBS_EXPIRY.at(self._settings.interval) else None)

    async def _journal_changes(
        self, nodes: dict[str, SlurmNode] | None = None, jobs: dict[str, SlurmJob] | None = None
    ) -> None:
        """Queue what has changed for the journal, and wait until it is applied. None stands for no change."""
        async with self._journalling:
            now = now_ms()
            halted = self.node_actions.halted
            nodes = self.nodes if nodes is None else nodes
            jobs = self.jobs if jobs is None else jobs
            if self._since is not None and (nodes, jobs, halted) == (self.nodes, self.jobs, self._halted):
                return
            max_age = _PRESENT if self._replays or self._status.reading_past_data else _LATE_LIVE_DATA
            since = 0 if self._simulator else now - round(SECOND_MS * max_age.at(self._stream.step))
            update = SlurmUpdate(now, since, _changes(self.nodes, nodes), _changes(self.jobs, jobs), halted)
            applied = Future[None]()
            item = QueueItem(update, applied=applied)
            size = ITEM_BYTES * (len(update.nodes) + len(update.jobs))
            while not self._queue.put(item, size):  # noqa: ASYNC110 - the other side is a thread.
                await asyncio.sleep(FULL_RETRY_S)
            self.nodes, self.jobs, self._halted = nodes, jobs, halted
            self._since = since
            await asyncio.shield(asyncio.wrap_future(applied))

    async def _act(self) -> bool:
        return not self._pause_reason() and await self.node_actions.act(self.nodes, self._faults(), self._objection)

    def _faults(self) -> dict[str, NodeFault]:
        """Return each node's gravest fault, by its name in Slurm.

        Only case and domain may differ between the two names, so that `n1` is never drained as `n01`.
        """
        _, found = self._pipeline.faults
        faults: dict[str, NodeFault] = {}
        names = self.names() if found else {}
        for fault in found:
            name = names.get(fault.entity)
            if name is None or Hostname.of(name).padded != Hostname.of(fault.entity.partition("/")[0]).padded:
                name = fault.entity
            if fault.broken or self._settings.action == "comment":
                faults.setdefault(name, fault)
        return faults

    def _pause_reason(self) -> str:
        """Return why no action may be taken for now, or an empty string."""
        moment, interval = self._pipeline.faults[0], self._pipeline.interval
        if self._replays:
            return "the stream replays or simulates its data"
        if self._status.reading_past_data or self._router.is_held(self._stream.name):
            return "the stream is catching up"
        if moment is None or now_ms() - moment > SECOND_MS * _PRESENT.at(interval):
            return "the stream has no data of the present"
        return ""

    def _objection(self, fault: NodeFault) -> str | None:
        """Return None if the fault may be acted on. Otherwise return why not, which is empty if not worth logging.

        A silence that mutes this fault's finding counts, though it may not cover the rest of its incident.
        """
        alert = self._router.find(fault.alert or "")
        if alert is None or self._pause_reason() or fault.entity not in alert.event.entities:
            return ""
        return "its alert is silenced" if fault.entity in alert.muted.get(fault.finding, ()) else None


def _changes(before: dict[str, _Item], after: dict[str, _Item]) -> dict[str, _Item | None]:
    """Return the entries that are new or changed, and None for each that has gone."""
    gone = dict.fromkeys(sorted(before.keys() - after.keys()))
    return gone | {name: item for name, item in after.items() if before.get(name) != item}
