"""The demo's room, and the troubles that it shows in turn."""

import numpy as np

from oddwatch_collectors.batch import Batch
from oddwatch_collectors.simulators.room import AIR, GPU, LIQUID, Hardware, Illness, InjectedFault, SimulatedRoom
from oddwatch_collectors.simulators.slurm import SimulatedSlurm

STEP = 120.0
HEALTHY_STEPS = 120
"""Before the first sudden trouble."""
_LEAD_STEPS = 50
"""The slow one starts so much sooner, to be found within a minute or two of watching."""
_MINUTE = 60.0
_CYCLE = 900 * _MINUTE
"""The troubles repeat, on other nodes, so that a demo left running stays alive."""

# What, where, and in minutes: when, how slowly and for how long.
_TROUBLES: list[tuple[Illness, Hardware, int, int, int]] = [
    ("fan_stop", AIR, 2, 0, 200),
    ("heatsink", AIR, 6, 10, 240),
    ("capped", GPU, 14, 0, 260),
    ("silent", AIR, 24, 0, 90),
    ("nonsense", AIR, 36, 0, 100),
    ("heatsink", LIQUID, -100, 300, 480),
    ("lost_gpu", GPU, 150, 0, 150),
]
_WARM_ROOM = 600, 700


class DemoScenario:
    def __init__(self, nodes: int, seed: int) -> None:
        special = dict.fromkeys((GPU, LIQUID), nodes // 5) if nodes >= 30 else {}
        self.room = SimulatedRoom({AIR: nodes - sum(special.values()), **special}, STEP, seed)
        self.slurm = SimulatedSlurm(self.room, seed)
        self._random = np.random.default_rng(seed)

    def step(self, time: int) -> Batch:
        room = self.room
        self.slurm.schedule(time)
        if (since := room.seconds - (HEALTHY_STEPS - _LEAD_STEPS) * STEP) >= 0:
            if since % _CYCLE == 0:
                room.ailments = [self._ailment(*trouble) for trouble in _TROUBLES if trouble[1] in room.names]
                self._take_one_out()
            minute = since % _CYCLE / _MINUTE
            room.warming = float(np.clip(min(minute - _WARM_ROOM[0], _WARM_ROOM[1] - minute) / 3, 0, 8))
        return room.step(time)

    def _ailment(self, illness: Illness, hardware: Hardware, start: int, ramp: int, length: int) -> InjectedFault:
        begins = self.room.seconds + _LEAD_STEPS * STEP + start * _MINUTE
        # A GPU shows its trouble under load, and best among many that do the same work.
        jobs = [job for job in self.slurm.jobs.values() if hardware is GPU and job.stop > begins + 90 * _MINUTE]
        nodes = max((job.nodes for job in jobs), key=len, default=self.room.names[hardware])
        return InjectedFault(
            illness, str(self._random.choice(nodes)), begins, ramp * _MINUTE, begins + length * _MINUTE
        )

    def _take_one_out(self) -> None:
        """An operator drains a node that is well. The last one goes back into service."""
        ill = {ailment.node for ailment in self.room.ailments}
        well = [node for node in self.room.names.get(GPU, []) if node not in ill]
        self.slurm.drained = dict.fromkeys(well[-1:], "firmware update")
