"""Feed a stream from one of the project's own simulators."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Literal

from pydantic import Field, PrivateAttr

from oddwatch_collectors.collector import Collector, Reader, Sink
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.settings import Duration
from oddwatch_collectors.simulators.demo_scenario import HEALTHY_STEPS, STEP, DemoScenario
from oddwatch_collectors.simulators.flights import HOUR, fly
from oddwatch_collectors.times import now_ms

JobListener = Callable[[int, str, str], Awaitable[None]]
"""Takes the time of the next step, and what sinfo and squeue would print then."""


class SimulatorCollector(Collector):
    """Healthy steps from the past come first and at once, so that there are baselines from the start."""

    type: Literal["simulator"]
    nodes: int = Field(240, ge=1, le=1_000_000)
    interval: Duration = 2.0
    seed: int = Field(1, ge=0)
    _report_jobs: JobListener | None = PrivateAttr(None)

    def report_jobs_to(self, listener: JobListener) -> None:
        self._report_jobs = listener

    def describe(self) -> str:
        return "made-up data"

    def prepare(self, reader: Reader) -> None:
        if reader.takes == "records":
            raise InputError("the simulator makes readings or flights, not records of other kinds")

    async def run(self, sink: Sink) -> None:
        sink.report("connected")
        await (fly(sink, self.seed, self.interval) if sink.reader.takes == "flights" else self._compute(sink))

    async def _compute(self, sink: Sink) -> None:
        """Two minutes pass in each interval, from some weeks ago or from where the stream has got to."""
        tour, step = DemoScenario(self.nodes, self.seed), round(1000 * STEP)
        first = ((sink.latest or now_ms() - 28 * 24 * HOUR) // step + 1) * step
        for number in range(2**31):
            batch = await asyncio.to_thread(tour.step, first + number * step)
            if self._report_jobs:
                await self._report_jobs(first + number * step, tour.slurm.sinfo(), tour.slurm.squeue())
            await sink.send(batch, whole_step=True)
            await asyncio.sleep(self.interval * (number >= HEALTHY_STEPS))
