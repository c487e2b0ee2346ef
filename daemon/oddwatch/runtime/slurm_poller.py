"""One stream's watch on Slurm: poll it, journal what has changed, and let the actor act on the present."""

import asyncio
import logging
import time
from concurrent.futures import Future
from typing import Any, TypeVar

import msgspec

from oddwatch.config.slurm import SlurmSettings
from oddwatch.fleet.nodes.hostnames import Hostname, HostnameIndex
from oddwatch.fleet.nodes.slurm_state import PastJobs
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.model.clock import Wait
from oddwatch.model.slurm import NodeFault, SlurmJob, SlurmNode
from oddwatch.notify.router import AlertRouter
from oddwatch.pipeline.inputs import SlurmUpdate
from oddwatch.runtime.ingest.queue import Ready
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch.slurm import parse_text
from oddwatch.slurm.actions import NodeActions
from oddwatch.slurm.client import SlurmClient, SlurmError
from oddwatch.slurm.commands import Commands
from oddwatch.slurm.rest import Rest
from oddwatch.store.directory import Store
from oddwatch.store.history.slurm import SlurmHistory
from oddwatch.store.state.actions import ActionLog
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.times import HOUR_S, MINUTE_S, format_time, now_ms
from oddwatch_collectors.transports.simulator import SimulatorCollector

log = logging.getLogger("oddwatch.slurm")

_Item = TypeVar("_Item")

_PRESENT = Wait(5 * MINUTE_S, 3)
"""A step that is older than this is past data."""
_REACH = Wait(3 * HOUR_S, 3)
"""Live data that is this late still meets Slurm's present state, since what it pages for is the present."""
_JOBS_KEPT, _STATES_KEPT = Wait(10 * MINUTE_S, 3), Wait(6 * HOUR_S, 3)
"""For so long after Slurm's last answer. A node that it excused for ever might have been resumed."""


class SlurmPoller:
    """It is started before its worker and used on the event loop, except where noted."""

    def __init__(self, settings: SlurmSettings, worker: StreamWorker, store: Store, hub: AlertRouter) -> None:
        assert isinstance(worker.pipeline, FleetPipeline)
        self._settings, self._worker, self._pipeline, self._hub = settings, worker, worker.pipeline, hub
        name, collectors, url = worker.stream.name, worker.stream.collector, settings.url
        self._slurm: SlurmClient = Rest(settings, url.get_secret_value()) if url else Commands(settings.timeout)
        self._history = SlurmHistory(store.history, name)
        self._past = PastJobs(settings.runs) if settings.jobs_file else None
        self._simulator = next((one for one in collectors if isinstance(one, SimulatorCollector)), None)
        self._replays = any(one.type in ("file", "simulator") for one in collectors)
        self.actions = ActionLog(store.state, name)
        self.actor = NodeActions(settings, self._slurm, self.actions)
        self.tally = Counters(f"{name}/slurm")
        self.polled = asyncio.Event()
        self.error: str | None = None
        self.answered: int | None = None
        self._heard = time.monotonic()
        self.nodes, self.jobs, self._halted = dict[str, SlurmNode](), dict[str, SlurmJob](), ""
        """As the pipeline has been told. Each is replaced, never changed, so other threads may read them."""
        self._since: int | None = None
        self._telling = asyncio.Lock()
        self._names: tuple[object, dict[str, str]] = None, {}
        if self._simulator and not self._past:
            self._simulator.report_jobs_to(self._simulate)

    def start(self) -> asyncio.Task[None]:
        """Go on from what the pipeline knows, so the worker must have recovered and must not be running."""
        schedule = self._pipeline.engine.observer.schedule
        self.nodes, self.jobs, self._halted = schedule.nodes, schedule.jobs, schedule.halted
        return asyncio.create_task(self._run())

    async def _run(self) -> None:
        try:
            await self._watch()
        finally:
            await self._slurm.close()

    async def _watch(self) -> None:
        due = 0.0
        while not (self._past or self._simulator):
            try:
                if time.monotonic() >= due:
                    due = time.monotonic() + self._settings.interval
                    await self._poll()
                if self.error is None and self._settings.action != "none" and await self._act():
                    await self._poll()
            except Exception as error:
                log.debug("%s failed", self.tally.name, exc_info=True)
                self.error = str(error) if isinstance(error, SlurmError) else f"{type(error).__name__}: {error}"
                self.tally.error(f"{self.error}; scoring goes on")
                due = time.monotonic() + self._settings.interval
                await self._forget()
            self.polled.set()
            await asyncio.sleep(min(self._settings.interval, 0.5))
        self.polled.set()

    async def reset(self, by: str, comment: str) -> None:
        await self.actor.reset(by, comment)
        await self._tell()

    @property
    def state(self) -> str:
        return "disconnected" if self.error else "connected" if self.answered or self._past else "starting"

    def status(self) -> dict[str, Any]:
        settings, (per_hour, total) = self._settings, self.actor.caps(len(self.nodes))
        source = settings.jobs_file.name if settings.jobs_file else self._simulator and self._simulator.describe()
        latest = self._pipeline.time
        return {
            "source": source or self._slurm.describe(),
            "state": self.state,
            "detail": self.error or "",
            "answered": self.answered and format_time(self.answered),
            "nodes": len(self._past.nodes if self._past else self.nodes),
            "jobs": len(self.jobs_at(None)),
            "applies": latest is None or latest >= (self._since or 0),
            "action": settings.action,
            "dry_run": settings.dry_run,
            "max_per_hour": per_hour,
            "max_total": total,
            "halted": self.actor.halted,
            "paused": self._pause() if settings.action != "none" else "",
        }

    def nodes_at(self, moment: int | None) -> dict[str, SlurmNode]:
        """With no time, the present. For any thread, as are the next three."""
        nodes = self.nodes if moment is None else self._history.at(SlurmNode, moment)
        return {name: node for name, node in nodes.items() if node.state}

    def jobs_at(self, moment: int | None) -> dict[str, SlurmJob]:
        if self._past:
            return self._past.at((self._pipeline.time or 0) if moment is None else moment)
        return self.jobs if moment is None else self._history.at(SlurmJob, moment)

    def job(self, name: str, moment: int | None) -> tuple[SlurmJob, int | None] | None:
        """With its end."""
        if self._past:
            return self._past.find(name)
        if moment is None and (running := self.jobs.get(name)):
            return running, None
        return self._history.job(name, 2**62 if moment is None else moment)

    def names(self) -> dict[str, str]:
        """Each entity's in Slurm."""
        entities = self._worker.latest.frame.entities if self._worker.latest else []
        listed, (known, names) = self._past.nodes if self._past else self.nodes.keys(), self._names
        if known != (entities, listed):
            self._names = _, names = (entities, listed), HostnameIndex(listed).entries(entities)
        return names

    async def _poll(self) -> None:
        nodes, jobs = await self._slurm.nodes(), await self._slurm.jobs()
        if self.error:
            log.info("%s answers again", self.tally.name)
        self.tally.count(received=1, sent=1)
        await self._take(now_ms(), nodes, jobs)
        if self._settings.action != "none":
            await self.actor.follow(nodes, self._faults())

    async def _simulate(self, moment: int, sinfo: str, squeue: str) -> None:
        await self._take(moment, parse_text.read_nodes(sinfo), parse_text.read_jobs(squeue))

    async def _take(self, moment: int, nodes: dict[str, SlurmNode], jobs: dict[str, SlurmJob]) -> None:
        await self._tell(nodes, jobs)
        self.error, self.answered, self._heard = None, now_ms(), time.monotonic()
        await asyncio.to_thread(self._history.note, moment, now_ms(), nodes, jobs)

    async def _forget(self) -> None:
        """Partitions and features are kept, since peer groups go by them."""
        quiet, interval = time.monotonic() - self._heard, self._settings.interval
        blank = {name: msgspec.structs.replace(node, state=(), reason="") for name, node in self.nodes.items()}
        await self._tell(
            blank if quiet > _STATES_KEPT.at(interval) else None, {} if quiet > _JOBS_KEPT.at(interval) else None
        )

    async def _tell(self, nodes: dict[str, SlurmNode] | None = None, jobs: dict[str, SlurmJob] | None = None) -> None:
        """Journal what has changed, if anything has. None is no news."""
        async with self._telling:
            now, applied, halted = now_ms(), Future[None](), self.actor.halted
            nodes, jobs = self.nodes if nodes is None else nodes, self.jobs if jobs is None else jobs
            if self._since is not None and (nodes, jobs, halted) == (self.nodes, self.jobs, self._halted):
                return
            reach = _PRESENT if self._replays or self._worker.warming else _REACH
            since = 0 if self._simulator else now - round(1000 * reach.at(self._worker.stream.step))
            news = SlurmUpdate(now, since, _changes(self.nodes, nodes), _changes(self.jobs, jobs), halted)
            item, size = Ready(news, applied=applied), 200 * (len(news.nodes) + len(news.jobs))
            while not self._worker.inbox.put(item, size):  # noqa: ASYNC110 - the other side is a thread.
                await asyncio.sleep(0.05)
            self.nodes, self.jobs, self._halted, self._since = nodes, jobs, halted, since
            await asyncio.shield(asyncio.wrap_future(applied))

    async def _act(self) -> bool:
        return not self._pause() and await self.actor.act(self.nodes, self._faults(), self._objection)

    def _faults(self) -> dict[str, NodeFault]:
        """The gravest of each node. Only case and domain may differ from Slurm's name: `n1` is not drained as `n01`."""
        found, faults = self._pipeline.faults[1], dict[str, NodeFault]()
        names = self.names() if found else {}
        for fault in found:
            name = names.get(fault.entity)
            if name is None or Hostname.of(name).padded != Hostname.of(fault.entity.partition("/")[0]).padded:
                name = fault.entity
            if fault.broken or self._settings.action == "comment":
                faults.setdefault(name, fault)
        return faults

    def _pause(self) -> str:
        """Why nothing may be done for now."""
        moment, interval = self._pipeline.faults[0], self._pipeline.interval
        if self._replays:
            return "the stream replays or simulates its data"
        if self._worker.warming or self._hub.is_held(self._worker.stream.name):
            return "the stream is catching up"
        if moment is None or now_ms() - moment > 1000 * _PRESENT.at(interval):
            return "the stream has no data of the present"
        return ""

    def _objection(self, fault: NodeFault) -> str | None:
        """A silence that mutes this fault's finding counts, though it may not cover the rest of its incident."""
        alert = self._hub.find(fault.alert or "")
        if alert is None or self._pause() or fault.entity not in alert.event.entities:
            return ""
        return "its alert is silenced" if fault.entity in alert.muted.get(fault.finding, ()) else None


def _changes(before: dict[str, _Item], after: dict[str, _Item]) -> dict[str, _Item | None]:
    gone = dict.fromkeys(sorted(before.keys() - after.keys()))
    return gone | {name: item for name, item in after.items() if before.get(name) != item}
