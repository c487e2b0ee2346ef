"""Feed a stream from one of the project's own simulators."""

import asyncio
from typing import Literal

from pydantic import Field

from oddwatch_collectors.collector import Collector, Reader, Sink
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.settings import Duration
from oddwatch_collectors.simulators.flights import CALM_STEPS, HOUR, SimulatedFlights
from oddwatch_collectors.simulators.tour import HEALTHY_STEPS, STEP, Tour
from oddwatch_collectors.times import now_ms


class SimulatorCollector(Collector):
    """Healthy steps from the past come first and at once, so that there are baselines from the start."""

    type: Literal["simulator"]
    nodes: int = Field(240, ge=1, le=1_000_000)
    interval: Duration = 2.0
    seed: int = Field(1, ge=0)

    def describe(self) -> str:
        return "made-up data"

    def prepare(self, reader: Reader) -> None:
        if reader.takes == "records":
            raise InputError("the simulator makes readings or flights, not records of other kinds")

    async def run(self, sink: Sink) -> None:
        sink.report("connected")
        await (self._fly(sink) if sink.reader.takes == "flights" else self._compute(sink))

    async def _compute(self, sink: Sink) -> None:
        """Two minutes pass in each interval, from some weeks ago or from where the stream has got to."""
        tour, step = Tour(self.nodes, self.seed), round(1000 * STEP)
        first = ((sink.latest or now_ms() - 28 * 24 * HOUR) // step + 1) * step
        for number in range(2**31):
            await sink.send(await asyncio.to_thread(tour.step, first + number * step), whole_step=True)
            await asyncio.sleep(self.interval * (number >= HEALTHY_STEPS))

    async def _fly(self, sink: Sink) -> None:
        """An hour passes in each interval, from a morning some weeks ago."""
        flights = await asyncio.to_thread(SimulatedFlights, self.seed)
        first = (now_ms() // (24 * HOUR) - 28) * 24 * HOUR + 13 * HOUR
        for step in range(2**31):
            if (notes := flights.notes(first + step * HOUR)).size():
                await sink.send(notes)
            if (batch := flights.step(first + step * HOUR)).size():
                await sink.send(batch, whole_step=True)
            await asyncio.sleep(self.interval * (step >= CALM_STEPS))
