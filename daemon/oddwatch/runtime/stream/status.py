"""`StreamStatus` says how a stream is doing: its state, its lag, its pending alerts, and whether its input has stalled.

The scoring loop keeps it up to date. The API and the metrics read it from other threads, without locking the pipeline.
"""

import logging
import time
from typing import Any

from oddwatch.alerts.conditions import Condition
from oddwatch.fleet.sensors.reasons import reason_for_role
from oddwatch.model.sensor import Sensor
from oddwatch.pipeline.outcome import Outcome
from oddwatch.ray.pool import fallback_warnings
from oddwatch.runtime.stream.encoded_frame import EncodedFrame
from oddwatch.runtime.stream.parts import StreamParts
from oddwatch_collectors.times import MINUTE_S, SECOND_MS, format_time
from oddwatch_scoring.residuals import WARM_STEPS

log = logging.getLogger("oddwatch.stream")

# These defaults of `stall_after` are judgements. Shorter ones page sooner for a dead source, and for a slow one too.
_STALL_STEPS = 3
_STALL_MARGIN_S = 10
_FIRST_DATA_TIMEOUT_S = 10 * MINUTE_S

_PENDING_FIELDS = ("kind", "rule", "part", "severity", "entities", "sensors", "summary")


class StreamStatus:
    """`StreamStatus` replaces its lists and sets instead of changing them, so that any thread may read them."""

    def __init__(self, parts: StreamParts) -> None:
        self._parts = parts
        self.pending: list[dict[str, Any]] = []
        """These findings have been seen but do not fire yet. They are in the form that the API returns."""
        self.sensors: list[Sensor] = []
        self.groups: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        self.failing: set[str] = set()
        """These scorers raised an error at the last step."""
        self.scored_steps = 0
        self.scoring_seconds = 0.0
        self.lag: float | None = None
        """The last step was this many seconds old when the input that closed it arrived."""
        self.stalled = False
        self.reading_past_data = any(getattr(collector, "warm_up", None) for collector in parts.stream.collector)
        """While collectors read past data at the start, notifications are held and HTTP ingest is refused."""
        self.loop_heartbeat = time.monotonic()
        """The scoring loop last turned or finished an outcome at this time, by `time.monotonic`."""
        self._last_progress = self.loop_heartbeat
        self._has_baselines = False
        self._allowed_silence_s: float | None = None
        self._last_feed_update = 0

    @property
    def latest(self) -> EncodedFrame | None:
        """Return the frame of the last step, if there has been one."""
        return self._parts.dispatcher.latest

    @property
    def steps(self) -> int:
        """Return how many steps have been both scored and stored since the stream was built."""
        return min(self.scored_steps, self._parts.dispatcher.history_writer.count)

    @property
    def heartbeat(self) -> float:
        """Return when the slowest of the stream's threads last made progress, by `time.monotonic`."""
        return min(self.loop_heartbeat, self._parts.journal_writer.heartbeat, self._parts.decode_worker.heartbeat)

    @property
    def queued_bytes(self) -> int:
        """Return the size of the inputs that wait to be decoded, journalled or scored."""
        return self._parts.queue.bytes + self._parts.journal_writer.bytes

    @property
    def sends_past_data(self) -> bool:
        """Return whether a collector is reading its warm-up, or what a stop or an outage has missed."""
        return self.reading_past_data or any(sink.catching_up for sink in self._parts.collector_sinks)

    @property
    def catching_up(self) -> bool:
        """Return whether the stream is working through past data, so that its alerts need not be of the present."""
        return self.sends_past_data or self._parts.dispatcher.catching_up or self._parts.pipeline.awaits_laggards()

    @property
    def state(self) -> str:
        """Return `finished`, `stale`, `empty`, `warming_up` or `live`."""
        if self._has_finished():
            return "finished"
        if self.stalled:
            return "stale"
        if self._allowed_silence_s:
            return "live"
        if self.latest is None:
            return "empty"
        return "live" if self._has_baselines or self.scored_steps > WARM_STEPS else "warming_up"

    def record(self) -> dict[str, Any]:
        """Return the stream's status as the API serves it."""
        parts = self._parts
        frame = self.latest.frame if self.latest else None
        shards = parts.shards.status() if parts.shards else []
        missing_input = [warning for sink in parts.collector_sinks for warning in sink.warnings]
        return {
            "name": parts.stream.name,
            "kind": parts.stream.kind,
            "preset": parts.kind.preset,
            "state": self.state,
            "simulated": any(collector.type == "simulator" for collector in parts.stream.collector),
            "time": format_time(frame.time) if frame else None,
            "interval": parts.pipeline.interval,
            "lag": self.lag,
            "catching_up": self.catching_up,
            "steps": self.steps,
            "entities": frame.reporting if frame else 0,
            "known": len(frame.entities) if frame else 0,
            "sensors": [sensor.name for sensor in frame.sensors] if frame else [],
            "sensor_table": [sensor.record() | {"reason": reason_for_role(sensor)} for sensor in self.sensors],
            "groups": self.groups,
            "shards": shards,
            "warnings": self.warnings + fallback_warnings(shards) + missing_input,
            "skew": frame.summary()["skew"] if frame else {},
            "skewed": len(frame.skew) if frame else 0,
            "failing": sorted(self.failing),
            "scoring": parts.counters.snapshot(),
            "collectors": [sink.status() for sink in parts.sinks],
        }

    def reset_timers(self) -> None:
        """Count the heartbeat and the wait for a stall from now, as the stream starts."""
        self.loop_heartbeat = self._last_progress = time.monotonic()

    def skip_warm_up(self) -> None:
        """Report the stream as live at once, because it has come back from the store with its baselines."""
        self._has_baselines = True

    def note_outcome(self, outcome: Outcome, seconds: float, now: int) -> None:
        """Record an outcome that took `seconds` to compute. `now` is its input's time, in milliseconds."""
        if outcome.frame or outcome.errors:
            self.failing = set(outcome.errors)
        if outcome.frame:
            self.lag = (now - outcome.frame.time) / SECOND_MS
            self.scored_steps += 1
            self.scoring_seconds += seconds
            self._note_progress()

    def refresh(self) -> None:
        """Copy what the API shows from the pipeline. Only the thread that applies inputs may call this."""
        pipeline, name = self._parts.pipeline, self._parts.stream.name
        # A live feed is alive while it sends updates, though no flight may finish for hours.
        self._allowed_silence_s = pipeline.allowed_silence()
        if self._allowed_silence_s and pipeline.last_update != self._last_feed_update:
            self._last_feed_update = pipeline.last_update
            self._note_progress()
        self.sensors, self.groups = pipeline.sensors_and_groups()
        previous = self.warnings
        self.warnings = pipeline.warnings()
        # The counts in the warnings change with every new node, which is no reason to log them again.
        if len(self.warnings) > len(previous):
            for warning in self.warnings:
                log.warning("%s: %s", name, warning)
        self.pending = [_pending_record(name, condition) for condition in pipeline.alerts.pending()]

    def detect_stall(self, now: float) -> float | None:
        """Return the seconds without a step if the stream stalls at `now`, by `time.monotonic`. Do so once a stall."""
        silent_s = now - self._last_progress
        if self.stalled or silent_s <= self._stall_timeout_s() or self._has_finished():
            return None
        self.stalled = True
        return silent_s

    def _note_progress(self) -> None:
        self._last_progress = time.monotonic()
        self.stalled = False

    def _stall_timeout_s(self) -> float:
        stream = self._parts.stream
        if timeout_s := stream.stall_after or self._allowed_silence_s:
            return timeout_s
        timeout_s = _STALL_STEPS * max(stream.step, self._parts.pipeline.interval) + _STALL_MARGIN_S
        return timeout_s if self.latest else max(timeout_s, _FIRST_DATA_TIMEOUT_S)

    def _has_finished(self) -> bool:
        """Return whether the stream's only collectors replay files, and all have reached their ends."""
        sinks = self._parts.collector_sinks
        return bool(sinks) and all(sink.state == "finished" and sink.name.startswith("file") for sink in sinks)


def _pending_record(stream: str, condition: Condition) -> dict[str, Any]:
    return {
        "state": "pending",
        "stream": stream,
        "since": format_time(condition.since),
        "held": condition.finding.held_since is not None,
        **{field: getattr(condition.finding, field) for field in _PENDING_FIELDS},
    }
