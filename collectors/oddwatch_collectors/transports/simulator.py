"""This module defines the `simulator` collector, which feeds a stream with made-up readings or flights."""

import asyncio
from collections.abc import Awaitable, Callable
from itertools import count
from typing import Literal

from pydantic import Field, PrivateAttr

from oddwatch_collectors.collector import Collector, Reader, Sink
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.settings import Duration
from oddwatch_collectors.simulators.demo_scenario import HEALTHY_STEPS, STEP_S, DemoScenario
from oddwatch_collectors.simulators.flights import feed_flights
from oddwatch_collectors.times import DAY_MS, SECOND_MS, now_ms

JobListener = Callable[[int, str, str], Awaitable[None]]
"""A listener is called with the time of the next step, and with what sinfo and squeue would print then."""


class SimulatorCollector(Collector):
    """`SimulatorCollector` plays the demo's scenario, or simulated flights.

    It first sends healthy steps from the past without pausing, so that there are baselines from the start.
    """

    type: Literal["simulator"]
    """The type `simulator` makes up readings or flights, as the demo does."""
    nodes: int = Field(240, ge=1, le=1_000_000)
    """The simulated fleet has this many nodes."""
    interval: Duration = 2.0
    """In each interval, two simulated minutes of a fleet pass, or one hour of flights."""
    seed: int = Field(1, ge=0)
    """The same seed gives the same data."""
    _report_jobs: JobListener | None = PrivateAttr(None)

    def report_jobs_to(self, listener: JobListener) -> None:
        """Have the listener called with the simulated Slurm's state before each step."""
        self._report_jobs = listener

    def describe(self) -> str:
        return "made-up data"

    def prepare(self, reader: Reader) -> None:
        if reader.input_kind == "records":
            raise InputError("the simulator makes readings or flights, not records of other kinds")

    async def run(self, sink: Sink) -> None:
        sink.report("connected")
        if sink.reader.input_kind == "flights":
            await feed_flights(sink, self.seed, self.interval)
        else:
            await self._feed_readings(sink)

    async def _feed_readings(self, sink: Sink) -> None:
        """Send the scenario's steps, dated from the stream's last step or else from four weeks ago."""
        scenario = DemoScenario(self.nodes, self.seed)
        step_ms = round(SECOND_MS * STEP_S)
        start = sink.latest or now_ms() - 28 * DAY_MS
        first = (start // step_ms + 1) * step_ms
        for number in count():
            time = first + number * step_ms
            batch = await asyncio.to_thread(scenario.step, time)
            if self._report_jobs:
                await self._report_jobs(time, scenario.slurm.sinfo(), scenario.slurm.squeue())
            await sink.send(batch, whole_step=True)
            await asyncio.sleep(self.interval if number >= HEALTHY_STEPS else 0)
