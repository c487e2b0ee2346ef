"""Where a stream's outcomes go: to its counts, history, clients and alerts."""

import logging
import time
from collections import Counter
from collections.abc import Callable

from oddwatch.analytics.qcat_registry import QcatRegistry
from oddwatch.config.root import AnyStream
from oddwatch.model.drop_reasons import DROP_REASONS
from oddwatch.model.frame import Frame
from oddwatch.model.rewind import Rewind
from oddwatch.notify.router import AlertRouter
from oddwatch.pipeline.inputs import Pipeline
from oddwatch.pipeline.outcome import Outcome
from oddwatch.runtime.stream.backlog import Backlog
from oddwatch.runtime.stream.encoded_frame import EncodedFrame
from oddwatch.runtime.stream.history_writer import HistoryWriter
from oddwatch.store.backfill import Backfill
from oddwatch.store.directory import Store
from oddwatch.store.state import quarantine
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.times import format_duration, now_ms

log = logging.getLogger("oddwatch.stream")

Position = tuple[int, int]
"""An input's number, and that of an outcome of it."""


class OutcomeDispatcher:
    def __init__(
        self,
        stream: AnyStream,
        pipeline: Pipeline,
        store: Store,
        hub: AlertRouter,
        push: Callable[[EncodedFrame | str], object],
    ) -> None:
        self._stream, self._pipeline, self._store, self._hub, self._push = stream, pipeline, store, hub, push
        self._amender = Backfill(store.history, stream.name)
        self._announced = store.state.announced(stream.name)
        self._backlog = Backlog(stream.grace_seconds, getattr(stream, "catch_up", 0))
        self._held: bool | None = None
        self.library = QcatRegistry(stream, store) if stream.kind == "records" else None
        self.tally = Counters(f"{stream.name}/scoring")
        self.keeper = HistoryWriter(store.history, stream.name, self.tally)
        self.latest: EncodedFrame | None = None

    @property
    def catching_up(self) -> bool:
        return self._backlog.is_on

    def show_stored(self, time: int | None) -> bool:
        """Show the frame of the last step, which need not be the latest in history if clocks have gone back."""
        if self.latest is None and (frame := self._store.history.frame(self._stream.name, time or 2**62)):
            self._show(frame)
            self._note_lag(self._store.history.stored_at(self._stream.name, frame.time), frame.time)
            return True
        return False

    def take(self, outcome: Outcome, position: Position | None, now: int) -> None:
        """After a restart, what was announced before is scored again in silence."""
        name, dropped = self._stream.name, Counter(outcome.dropped)
        for scorer, error in outcome.errors.items():
            log.debug("%s: %s failed", name, scorer, exc_info=error)
            self.tally.error(f"{scorer} failed with {error!r}; its alerts stay as they are")
        if self.library:
            self._store.history.write(self.library.statements(outcome))
            if outcome.frame:
                outcome.frame.extras["qcats"] |= self.library.live_figures()
        if outcome.frame:
            self._show(outcome.frame)
            # What an earlier release stored stays as it was, though these models would expect something else.
            self.keeper.keep(outcome.frame, overwrite=not self._pipeline.alerts.provisional)
            self._note_lag(now, outcome.frame.time)
        if outcome.rewind or outcome.late or outcome.events:
            self.keeper.settle()
        if outcome.rewind:
            self._rewind(outcome.rewind)
        if outcome.late:
            dropped += self._amender.fill(outcome.late, round(1000 * self._stream.step), now_ms())
        for index, batch in enumerate(outcome.abandoned, 1):
            self._store.state.write([quarantine.keep(name, f"{position and position[0]}-{index}", batch, now)])
            dropped["set_aside"] += batch.size()
        self.count(outcome.scored, dropped)
        self._hub.stream_times[name] = self._pipeline.time or 0
        # Until an earlier release's alerts are adopted, a quiet event may be of an incident that no one knows.
        updates = outcome.events if self._pipeline.alerts.provisional else outcome.updates
        if updates and (position is None or position > self._announced):
            self._hub.publish(updates, [self._store.state.announce(name, position)] if position else [])

    def count(self, scored: int, dropped: Counter[str]) -> None:
        self.tally.count(sent=scored)
        for reason, count in (+dropped).items():
            self.tally.drop(reason, f"{DROP_REASONS[reason]}: {count:,}" if reason in DROP_REASONS else "", count)

    def review(self, *, warming: bool, busy: bool) -> None:
        """Let the alerts through to the notifiers, unless they may be of the past."""
        self._backlog.review(time.monotonic(), busy=busy)
        self._hold(warming or self._backlog.is_on)

    def _hold(self, held: bool) -> None:
        if held != self._held or held != self._hub.is_held(self._stream.name):
            self._held = held
            self._hub.hold(self._stream.name, held)

    def _note_lag(self, now: int, step_time: int) -> None:
        if self._stream.kind == "fleet":
            self._backlog.note((now - step_time) / 1000, self._pipeline.interval, time.monotonic())
            self._hold(bool(self._held) or self._backlog.is_on)

    def _show(self, frame: Frame) -> None:
        self.latest = EncodedFrame(self._stream.name, frame)
        self._push(self.latest)

    def _rewind(self, rewind: Rewind) -> None:
        moved = f"; the steps since they jumped are dated {format_duration(rewind.by / 1000)} earlier" * bool(rewind.by)
        log.warning("%s: the fleet's clocks have gone back, and the steps follow them%s", self._stream.name, moved)
        if rewind.by:
            self._amender.redate(rewind)
            self._store.state.redate_events(self._stream.name, rewind.start, rewind.by, rewind.floor)
            if frame := self._store.history.frame(self._stream.name, 2**62):
                self._show(frame)
