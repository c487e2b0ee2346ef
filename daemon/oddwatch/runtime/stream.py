"""One stream at work: a thread that journals its inputs, scores them and announces what comes out."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from oddwatch.alerts.adoption import adopt
from oddwatch.analytics.library import Library
from oddwatch.config.root import AnyStream
from oddwatch.engine.inputs import DROP_REASONS, Data, Input, Quiet, Stall
from oddwatch.engine.outcome import Outcome
from oddwatch.kinds import kind_of
from oddwatch.notify.hub import Hub
from oddwatch.runtime.decoding import decoded
from oddwatch.runtime.inbox import Inbox, Ready
from oddwatch.runtime.intake import intakes_of
from oddwatch.runtime.ledger import Ledger
from oddwatch.runtime.wire import WireFrame
from oddwatch.store.folder import Store
from oddwatch.store.history import StreamHistory
from oddwatch.terms.sensor import Sensor
from oddwatch_collectors.tally import Tally
from oddwatch_collectors.times import format_time, now_ms
from oddwatch_scoring.residuals import WARM_STEPS

log = logging.getLogger("oddwatch.stream")

_RECONNECT_SECONDS = 60
"""For this long after a collector loses its source, quiet does not close a step: the rest may yet come."""
_FIRST_DATA_SECONDS = 600


class StreamWorker:
    def __init__(
        self, stream: AnyStream, store: Store, hub: Hub, most_bytes: int, push: Callable[[WireFrame | str], object]
    ) -> None:
        self.stream = stream
        self.kind = kind_of(stream)
        self.pipeline = self.kind.pipeline()
        self.library = Library(stream, store) if stream.kind == "records" else None
        self.inbox = Inbox(most_bytes)
        self._store, self._hub, self._push = store, hub, push
        self._ledger = Ledger(store.state, stream.name, stream.kind)
        self.intakes = intakes_of(stream, self.kind, self.inbox, store.state)
        self.http = self.intakes[0]

        self.tally = Tally(f"{stream.name}/scoring")
        self.latest: WireFrame | None = None
        self.pending: list[dict[str, Any]] = []
        self.sensors: list[Sensor] = []
        self.groups: list[dict[str, Any]] = []
        self.failing: set[str] = set()
        self.steps = 0
        self.step_seconds = 0.0
        self.lag: float | None = None
        self.stalled = False
        self.warming = any(getattr(collector, "warm_up", None) for collector in stream.collector)
        self.beat = self._arrived = self._stepped = time.monotonic()
        self._warm = 0
        self._patience: float | None = None
        self._deadline = float("inf")
        self._thread = threading.Thread(target=self._run, name=f"stream {stream.name}", daemon=True)

    def recover(self) -> None:
        """Return to where the stream was. Raises InputError for a store that cannot be read."""
        self._ledger.restore(self.pipeline)
        resumed = self.pipeline.resume(StreamHistory(self._store.history, self.stream.name))
        unapplied = list(self._ledger.unapplied())
        self._announce(resumed, None)
        for number, given in unapplied:
            self._apply(number, given)
        if self.latest is None and (frame := self._store.history.frame(self.stream.name, 2**62)):
            self.latest, self._warm = WireFrame(self.stream.name, frame), WARM_STEPS + 1
            self._push(self.latest)
        for intake in self.intakes:
            intake.latest = self.latest.frame.time if self.latest else None
        self._reconcile()
        self._after_inputs()
        self._ledger.save(self.pipeline)

    def start(self) -> None:
        self.beat = self._arrived = self._stepped = time.monotonic()
        self._thread.start()
        if self.library:
            follow = partial(self.library.follow, lambda: self.inbox.closed)
            threading.Thread(target=follow, name=f"follow {self.stream.name}", daemon=True).start()

    async def collect(self) -> None:
        """Past data first, of which no one is paged unless it is still so at the end; then all the collectors."""
        if self.warming:
            self._hub.hold(self.stream.name, True)
            try:
                await asyncio.gather(*(intake.warm() for intake in self.intakes))
            finally:
                self.warming = False
                await asyncio.to_thread(self._hub.hold, self.stream.name, False)
        await asyncio.gather(*(intake.run() for intake in self.intakes))

    def stop(self, seconds: float) -> None:
        """Journal all that waits, and score as much as fits in the time. The next start does the rest."""
        self._deadline = time.monotonic() + seconds
        self.inbox.close()

    def join(self, seconds: float | None) -> None:
        if self._thread.ident is not None:
            self._thread.join(seconds)

    @property
    def stall_after(self) -> float:
        usual = max(3 * max(self.stream.step, self.pipeline.interval) + 10, 0 if self.latest else _FIRST_DATA_SECONDS)
        return self.stream.stall_after or usual

    @property
    def state(self) -> str:
        if self._finished():
            return "finished"
        if self.stalled:
            return "stale"
        return "empty" if self.latest is None else "warming_up" if self._warm <= WARM_STEPS else "live"

    def status(self) -> dict[str, Any]:
        frame = self.latest and self.latest.frame
        return {
            "name": self.stream.name,
            "kind": self.stream.kind,
            "preset": self.stream.preset if self.stream.kind == "records" else None,
            "state": self.state,
            "simulated": any(collector.type == "simulator" for collector in self.stream.collector),
            "time": frame and format_time(frame.time),
            "interval": self.pipeline.interval,
            "lag": self.lag,
            "steps": self.steps,
            "entities": frame.heard if frame else 0,
            "known": len(frame.entities) if frame else 0,
            "sensors": [sensor.name for sensor in frame.sensors] if frame else [],
            "sensor_table": [sensor.record() for sensor in self.sensors],
            "groups": self.groups,
            "skew": frame.summary()["skew"] if frame else {},
            "failing": sorted(self.failing),
            "scoring": self.tally.snapshot(),
            "collectors": [intake.status() for intake in self.intakes],
        }

    def _reconcile(self) -> None:
        """Agree on what is firing. The two can differ after a full disk, or a spell out of the config."""
        told = {alert.event.id: alert.event for alert in self._hub.alerts(self.stream.name)}
        if self.pipeline.alerts.provisional:
            adopt(self.pipeline.alerts, list(told.values()))
        firing = {name: i.event for name, i in self.pipeline.alerts.incidents.items() if i.event}
        self._hub.publish([event for name, event in firing.items() if name not in told], [])
        self._hub.withdraw([event for name, event in told.items() if name not in firing], "its state was lost")

    def _finished(self) -> bool:
        return len(self.intakes) > 1 and all(
            i.state == "finished" and i.name.startswith("file") for i in self.intakes[1:]
        )

    def _run(self) -> None:
        whole = True
        while True:
            closed = self.inbox.closed
            items = self.inbox.take(min(1.0, max(self._quiet_at() - time.monotonic(), 0.01)))
            self.beat = time.monotonic()
            self._arrived = self.beat if items else self._arrived
            if entries := decoded(items) + self._timed_inputs():
                whole = self._process(entries) and whole
            if whole and (closed or self._ledger.due) and time.monotonic() < self._deadline:
                self._ledger.save(self.pipeline)
            if closed:
                return

    def _quiet_at(self) -> float:
        if self._patience is None:
            return float("inf")
        changes = (i.changed + _RECONNECT_SECONDS * (i.state == "disconnected") for i in self.intakes)
        return max(self._arrived, *changes) + self._patience

    def _timed_inputs(self) -> list[Ready]:
        now = time.monotonic()
        if now >= self._quiet_at() and not self.inbox.closed:
            return [Ready(Quiet(now_ms()))]
        if not self.stalled and now - self._stepped > self.stall_after and not self._finished():
            self.stalled = True
            return [Ready(Stall(now_ms(), now - self._stepped))]
        return []

    def _process(self, entries: list[Ready]) -> bool:
        """Returns whether every input was applied to its end."""
        first, stored = self._ledger.append([entry.input for entry in entries])
        for entry in entries:
            if entry.stored:
                entry.stored.set_result(stored)
        whole = True
        for number, entry in enumerate(entries, first):
            whole = whole and time.monotonic() < self._deadline and self._apply(number, entry.input)
            if entry.applied:
                entry.applied.set_result(None)
        self._after_inputs()
        return whole

    def _apply(self, number: int, given: Input) -> bool:
        began = time.monotonic()
        if isinstance(given, Data):
            self.tally.count(received=given.batch.size())
        try:
            for index, outcome in enumerate(self.pipeline.apply(given), 1):
                self._record(outcome, time.monotonic() - began, given.now)
                self._announce(outcome, (number, index))
                self._ledger.spent(time.monotonic() - began)
                self.beat = began = time.monotonic()
                if began > self._deadline:
                    return False
        except Exception as error:
            log.debug("%s: scoring failed", self.stream.name, exc_info=True)
            self.tally.error(f"scoring failed with {error!r}")
            self.failing = {"engine"}
        self._ledger.spent(time.monotonic() - began)
        return True

    def _record(self, outcome: Outcome, seconds: float, now: int) -> None:
        self.tally.count(sent=outcome.scored)
        for reason, count in outcome.dropped.items():
            if count:
                self.tally.drop(reason, f"{DROP_REASONS[reason]}: {count:,}" if reason in DROP_REASONS else "", count)
        for scorer, error in outcome.errors.items():
            log.debug("%s: %s failed", self.stream.name, scorer, exc_info=error)
            self.tally.error(f"{scorer} failed with {error!r}; its alerts stay as they are")
        if outcome.frame:
            self.failing, self.lag = set(outcome.errors), (now - outcome.frame.time) / 1000
            self.steps, self._warm, self.step_seconds = (self.steps + 1, self._warm + 1, self.step_seconds + seconds)
            self._stepped, self.stalled = time.monotonic(), False

    def _announce(self, outcome: Outcome, position: tuple[int, int] | None) -> None:
        """After a restart, what was announced before is scored again in silence."""
        name = self.stream.name
        if self.library:
            self._store.history.write(self.library.statements(outcome))
            if outcome.frame:
                outcome.frame.extras["qcats"] |= self.library.live_figures()
        if outcome.frame:
            self.latest = WireFrame(name, outcome.frame)
            self._push(self.latest)
            # What an earlier release stored stays as it was, though these models would expect something else.
            at = outcome.frame.time
            if not (self.pipeline.alerts.provisional and self._store.history.times(name, at, at, 1)):
                self._store.history.add(name, outcome.frame, now_ms())
        if outcome.events and (position is None or position > self._ledger.announced):
            self._hub.publish(outcome.events, [self._store.state.announce(name, position)] if position else [])

    def _after_inputs(self) -> None:
        self._patience = self.pipeline.patience(now_ms())
        self.sensors, self.groups = self.pipeline.decided()
        self.pending = [
            {
                "state": "pending",
                "stream": self.stream.name,
                "since": format_time(condition.since),
                "held": condition.finding.held_since is not None,
                **{
                    key: getattr(condition.finding, key)
                    for key in ("kind", "severity", "entities", "sensors", "summary")
                },
            }
            for condition in self.pipeline.alerts.pending()
        ]
