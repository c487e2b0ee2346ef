"""A made-up Slurm for the demo's room. It runs jobs on the GPU nodes, and prints as sinfo and squeue do."""

from dataclasses import dataclass

import numpy as np

from oddwatch_collectors.simulators.room import GPU, SimulatedRoom

_USERS = ("user1", "user2", "user3", "user4", "user5")
_NAMES = ("pretrain", "finetune", "folding", "climate", "sweep")
_SIZES = (1, 2, 4, 4, 8, 8, 12)
_HOUR = 3600.0


@dataclass(frozen=True)
class _Job:
    nodes: list[str]
    start: int
    stop: float
    user: str
    name: str


class SimulatedSlurm:
    def __init__(self, room: SimulatedRoom, seed: int) -> None:
        self._room, self._random = room, np.random.default_rng([seed, 1])
        self.jobs: dict[int, _Job] = {}
        self.drained: dict[str, str] = {}
        """With the reason."""

    def schedule(self, time: int) -> None:
        """Fill most of the GPU nodes that are free. A job's id follows from the time, so a restart repeats none."""
        room, random = self._room, self._random
        self.jobs = {number: job for number, job in self.jobs.items() if job.stop > room.seconds}
        taken = {node for job in self.jobs.values() for node in job.nodes} | self.drained.keys()
        free = [node for node in room.names.get(GPU, []) if node not in taken]
        number = time // 60_000 % 10**6 * 10
        while (size := int(random.choice(_SIZES))) <= len(free) and random.random() < 0.9:
            nodes, free, seconds = free[:size], free[size:], random.uniform(3, 10) * _HOUR
            number = max(number, max(self.jobs, default=0) + 1)
            user, name = str(random.choice(_USERS)), str(random.choice(_NAMES))
            self.jobs[number] = _Job(nodes, time // 1000, room.seconds + seconds, user, name)
            room.occupy(random.uniform(0.75, 1), 2 * seconds, nodes)
        room.occupy(
            0, 24 * _HOUR, [*free, *(self.drained.keys() - {n for job in self.jobs.values() for n in job.nodes})]
        )

    def sinfo(self) -> str:
        busy, lines = {node for job in self.jobs.values() for node in job.nodes}, []
        for hardware, nodes in self._room.names.items():
            for node in nodes:
                working = node in busy or self._room.is_working(node)
                states = ("drained", "draining") if node in self.drained else ("idle", "allocated")
                features, reason = "air" if hardware.top_rpm else "liquid", self.drained.get(node, "none")
                lines.append(f"{node}|{hardware.prefix}|{states[working]}|{features}|(null)|Unknown|root|{reason}")
        return "\n".join(lines)

    def squeue(self) -> str:
        return "\n".join(
            f"{number}|{number}|{job.user}|{GPU.prefix}|{','.join(job.nodes)}|{job.start}|{job.name}"
            for number, job in self.jobs.items()
        )
