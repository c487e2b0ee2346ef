"""This module simulates Slurm for the demo: it runs jobs on the GPU nodes, and imitates sinfo and squeue."""

from dataclasses import dataclass

import numpy as np

from oddwatch_collectors.simulators.hardware import GPU
from oddwatch_collectors.simulators.room import SimulatedRoom
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_MS, SECOND_MS

_USERS = ("user1", "user2", "user3", "user4", "user5")
_NAMES = ("pretrain", "finetune", "folding", "climate", "sweep")
_SIZES = (1, 2, 4, 4, 8, 8, 12)


@dataclass(frozen=True)
class _Job:
    nodes: list[str]
    start: int
    """The job started at this time, in seconds since the epoch."""
    stop: float
    """The job ends at this time on the simulation's clock, `SimulatedRoom.seconds`."""
    user: str
    name: str


class SimulatedSlurm:
    """`SimulatedSlurm` places random jobs on a room's GPU nodes, and sets the nodes' load to match."""

    def __init__(self, room: SimulatedRoom, seed: int) -> None:
        self._room = room
        self._random = np.random.default_rng([seed, 1])
        self.jobs: dict[int, _Job] = {}
        self.drained: dict[str, str] = {}
        """This maps each drained node to the reason."""

    def schedule(self, time: int) -> None:
        """End the jobs that are due, and fill most of the free GPU nodes with new jobs.

        A job's id follows from `time`, so that a restart repeats no id.
        """
        room, random = self._room, self._random
        self.jobs = {number: job for number, job in self.jobs.items() if job.stop > room.seconds}
        unavailable = self._busy_nodes() | self.drained.keys()
        free = [node for node in room.names.get(GPU, []) if node not in unavailable]
        number = time // MINUTE_MS % 10**6 * 10
        while (size := int(random.choice(_SIZES))) <= len(free) and random.random() < 0.9:
            nodes, free = free[:size], free[size:]
            seconds = random.uniform(3, 10) * HOUR_S
            number = max(number, max(self.jobs, default=0) + 1)
            user, name = str(random.choice(_USERS)), str(random.choice(_NAMES))
            self.jobs[number] = _Job(nodes, time // SECOND_MS, room.seconds + seconds, user, name)
            room.occupy(random.uniform(0.75, 1), 2 * seconds, nodes)
        room.occupy(0, DAY_S, [*free, *(self.drained.keys() - self._busy_nodes())])

    def _busy_nodes(self) -> set[str]:
        return {node for job in self.jobs.values() for node in job.nodes}

    def sinfo(self) -> str:
        """Return a line for each node, in the format that the daemon asks of sinfo."""
        busy = self._busy_nodes()
        lines = []
        for hardware, nodes in self._room.names.items():
            for node in nodes:
                working = node in busy or self._room.is_working(node)
                if node in self.drained:
                    state = "draining" if working else "drained"
                else:
                    state = "allocated" if working else "idle"
                features = "air" if hardware.top_rpm else "liquid"
                reason = self.drained.get(node, "none")
                lines.append(f"{node}|{hardware.prefix}|{state}|{features}|(null)|Unknown|root|{reason}")
        return "\n".join(lines)

    def squeue(self) -> str:
        """Return a line for each running job, in the format that the daemon asks of squeue."""
        return "\n".join(
            f"{number}|{number}|{job.user}|{GPU.prefix}|{','.join(job.nodes)}|{job.start}|{job.name}"
            for number, job in self.jobs.items()
        )
