"""A fleet stream from batches to outcomes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from oddwatch.alerts.manager import AlertManager
from oddwatch.config.fleet import FleetStream
from oddwatch.engine.assembler import Assembler, whole_step
from oddwatch.engine.fleet import FleetEngine
from oddwatch.engine.inputs import Accept, Data, Input, Past, Quiet, Stall
from oddwatch.engine.outcome import Outcome
from oddwatch.terms.sensor import Sensor
from oddwatch.terms.step import Step
from oddwatch.terms.stored import stored


@stored("fleet_pipeline", "assembler engine")
class FleetPipeline:
    def __init__(self, stream: FleetStream, *, frames: bool = True) -> None:
        self._stream = stream
        self.assembler = Assembler(stream.step, stream.grace_seconds, stream.max_entities, stream.max_sensors)
        self.engine = FleetEngine(stream, frames=frames)

    @property
    def alerts(self) -> AlertManager:
        return self.engine.alerts

    @property
    def interval(self) -> float:
        return self.engine.interval

    def apply(self, given: Input) -> Iterator[Outcome]:
        engine, steps = self.engine, list[Step]()
        match given:
            case Data(batch=batch, whole_step=True):
                if engine.time is None or batch.middle_time() > engine.time:
                    steps = [whole_step(batch)]
                    if repeats := batch.size() - int((~np.isnan(steps[0].values)).sum()):
                        conflicts = batch.conflicts()
                        yield Outcome(dropped={"superseded": repeats - conflicts, "conflicting": conflicts})
                else:
                    yield Outcome(dropped={"late": batch.size()})
            case Data():
                steps = self.assembler.add(given.batch, given.now)
            case Quiet():
                steps = self.assembler.close_quiet(given.now)
            case Stall():
                # On the data's clock, so that the events of an old recording stay in time order.
                time = given.now if engine.time is None else engine.time + round(1000 * engine.interval)
                yield Outcome(events=engine.stall(time, given.seconds))
            case Accept():
                yield Outcome(events=engine.accept(given.alert, given.now if engine.time is None else engine.time))
        yield from map(engine.score, steps)
        if dropped := self.assembler.take_dropped():
            yield Outcome(dropped=dropped)

    def patience(self, now: int) -> float | None:
        return self.assembler.patience(now)

    def decided(self) -> tuple[list[Sensor], list[dict[str, Any]]]:
        return self.engine.observer.sensors, self.engine.observer.groups.records()

    def resume(self, past: Past | None = None) -> Outcome:
        self.assembler.resize(self._stream.step)
        return Outcome(events=self.engine.resume(past))
