"""A fleet stream from batches to outcomes."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from oddwatch.alerts.manager import AlertManager
from oddwatch.config.fleet import FleetStream
from oddwatch.engine.aliases import Aliases
from oddwatch.engine.assembler import Assembler, whole_step
from oddwatch.engine.fleet import FleetEngine
from oddwatch.engine.host import Host
from oddwatch.engine.inputs import Abandon, Accept, Data, Input, Lost, Past, Quiet, Scheduled, Stall, Undo
from oddwatch.engine.numbering import Numbering
from oddwatch.engine.outcome import Outcome, guard
from oddwatch.engine.window import by_window
from oddwatch.terms.schedule import Fault
from oddwatch.terms.sensor import Sensor
from oddwatch.terms.step import Step, count_readings
from oddwatch.terms.stored import stored


@stored("fleet_pipeline", "assembler aliases numbering engine")
class FleetPipeline:
    def __init__(self, stream: FleetStream, *, frames: bool = True) -> None:
        self._stream = stream
        self.assembler = Assembler(
            stream.step, stream.grace_seconds, stream.max_entities, stream.max_sensors, stream.catch_up
        )
        self.engine = FleetEngine(stream, frames=frames)
        layout = self.engine.observer.layout
        self.aliases, self.numbering = Aliases(layout), Numbering(layout, 4 * stream.max_sensors)
        self._faults: tuple[int | None, list[Fault]] = None, []

    @property
    def faults(self) -> tuple[int | None, list[Fault]]:
        """Those of the last step, with its time, where actions are asked for. Other threads may read this."""
        return self._faults

    @property
    def alerts(self) -> AlertManager:
        return self.engine.alerts

    @property
    def interval(self) -> float:
        return self.engine.interval

    @property
    def time(self) -> int | None:
        return self.engine.time

    def move_to(self, host: Host[Any]) -> None:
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
            case Quiet():
                steps = self.assembler.close_quiet(given.now)
            case Stall():
                yield Outcome(updates=engine.stall(self._next_time(given.now), given.seconds))
            case Accept():
                yield Outcome(updates=engine.decide(given, engine.time or given.now))
            case Undo():
                yield Outcome(updates=engine.undo(given.decision, engine.time or given.now))
            case Scheduled():
                yield Outcome(updates=engine.follow(given))
            case Lost():
                engine.loss.note(given.counts)
            case Abandon():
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
        with guard(errors, "engine"):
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

    def resume(self, past: Past | None = None) -> Outcome:
        self.assembler.resume(self._stream.step)
        return Outcome(updates=self.engine.resume(past))
