"""A fleet stream from batches to outcomes."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.assembly.assembler import Assembler, whole_step
from oddwatch.fleet.assembly.window import by_window
from oddwatch.fleet.nodes.aliases import Aliases
from oddwatch.fleet.nodes.sensor_ids import SensorIdMap
from oddwatch.fleet.peers.executor import GroupExecutor
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.model.sensor import Sensor
from oddwatch.model.slurm import NodeFault
from oddwatch.model.step import Step, count_readings
from oddwatch.model.stored import stored
from oddwatch.pipeline.inputs import (
    Accept,
    Data,
    FrameHistory,
    GraceElapsed,
    Input,
    Lost,
    Quarantine,
    SlurmUpdate,
    Stall,
    Undo,
)
from oddwatch.pipeline.outcome import Outcome, isolate_failure


@stored("fleet_pipeline", "assembler aliases numbering engine")
class FleetPipeline:
    def __init__(self, stream: FleetStream, *, frames: bool = True) -> None:
        self._stream = stream
        self.assembler = Assembler(
            stream.step, stream.grace_seconds, stream.max_entities, stream.max_sensors, stream.catch_up
        )
        self.engine = FleetScorer(stream, frames=frames)
        layout = self.engine.observer.layout
        self.aliases, self.numbering = Aliases(layout), SensorIdMap(layout, 4 * stream.max_sensors)
        self._faults: tuple[int | None, list[NodeFault]] = None, []

    @property
    def faults(self) -> tuple[int | None, list[NodeFault]]:
        """Those of the last step, with its time, where actions are asked for. Other threads may read this."""
        return self._faults

    @property
    def alerts(self) -> IncidentTracker:
        return self.engine.alerts

    @property
    def interval(self) -> float:
        return self.engine.interval

    @property
    def time(self) -> int | None:
        return self.engine.time

    def move_to(self, host: GroupExecutor[Any]) -> None:
        """Have the peer groups scored there. After any state is loaded, and before all else."""
        self.engine.observer.groups.move_to(host)

    def apply(self, given: Input) -> Iterator[Outcome]:
        slurm, scheduling = self._stream.slurm, self.engine.scheduling
        for outcome in self._apply(given):
            outcome.updates = scheduling.annotate(outcome.updates)
            if slurm and slurm.action != "none":
                self._faults = self.engine.time, scheduling.faults()
            yield outcome

    def _apply(self, given: Input) -> Iterator[Outcome]:
        engine, steps = self.engine, list[Step]()
        if isinstance(given, Data):
            self.numbering.note(given.batch)
        match given:
            case Data(batch=batch, whole_step=True):
                if engine.time is None or batch.middle_time() > engine.time:
                    steps = [whole_step(batch)]
                    if repeats := batch.size() - count_readings(steps[0].values):
                        conflicts = batch.conflicts()
                        yield Outcome(dropped={"superseded": repeats - conflicts, "conflicting": conflicts})
                else:
                    yield Outcome(dropped={"late": batch.size()})
            case Data():
                steps = self.assembler.add(given.batch, given.now)
            case GraceElapsed():
                steps = self.assembler.close_quiet(given.now)
            case Stall():
                yield Outcome(updates=engine.stall(self._next_time(given.now), given.seconds))
            case Accept():
                yield Outcome(updates=engine.decide(given, engine.time or given.now))
            case Undo():
                yield Outcome(updates=engine.undo(given.decision, engine.time or given.now))
            case SlurmUpdate():
                yield Outcome(updates=engine.follow(given))
            case Lost():
                engine.loss.note(given.counts)
            case Quarantine():
                waiting, events = self.assembler.abandon(), engine.alarm(self._next_time(given.now))
                yield Outcome(updates=events, abandoned=[waiting] if waiting else [])
        late, rewind, dropped = self.assembler.take_late(), self.assembler.take_rewind(), self.assembler.take_dropped()
        yield from map(self._score, steps)
        late = late and engine.observer.screen_late(self.numbering.rename(self.aliases.rename(late)), dropped)
        if rewind or dropped:
            yield Outcome(dropped=dropped, rewind=rewind)
        # A step at a time, as with those that are scored, so that a long backlog does not look like a hang.
        for _, readings in by_window(late.readings, self.assembler.width) if late else ():
            yield Outcome(late=late and replace(late, readings=readings))

    def _score(self, step: Step) -> Outcome:
        """A step that fails takes no other with it."""
        errors: dict[str, Exception] = {}
        with isolate_failure(errors, "engine"):
            dropped: Counter[str] = Counter()
            outcome = self.engine.score(self.numbering.align(self.aliases.join(step, dropped)))
            outcome.dropped |= +dropped
            return outcome
        return Outcome(errors=errors, dropped={"failed": count_readings(step.values)})

    def _next_time(self, now: int) -> int:
        """On the data's clock, so that the events of an old recording stay in time order."""
        return now if self.engine.time is None else self.engine.time + round(1000 * self.engine.interval)

    def waiting(self) -> int:
        return self.assembler.waiting

    def is_waiting(self) -> bool:
        return self.assembler.is_waiting

    def names(self) -> tuple[set[str], set[str]]:
        layout = self.engine.observer.layout
        return {*layout.entities.names, *self.assembler.entities}, {*layout.columns.names, *self.assembler.sensors}

    def patience(self, now: int) -> float | None:
        return self.assembler.patience(now)

    def decided(self) -> tuple[list[Sensor], list[dict[str, Any]]]:
        return self.engine.observer.sensors, self.engine.observer.groups.records()

    def warnings(self) -> list[str]:
        return self.engine.observer.layout.warnings

    def resume(self, past: FrameHistory | None = None) -> Outcome:
        self.assembler.resume(self._stream.step)
        return Outcome(updates=self.engine.resume(past))
