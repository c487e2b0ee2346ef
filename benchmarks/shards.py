"""This benchmark measures the CPU time of the daemon and its Ray actors, their traffic, and the loss of a Ray node.

Ray runs as two nodes in a network namespace of their own, which takes root. All of it takes 10 GB.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count, repeat

from benchmarks.common import STAMP, START, cpu_seconds, finish, lines, megabytes, report, scratch, simulated, started
from oddwatch.store.database import read_only
from oddwatch.store.directory import HISTORY_FILE, STATE_FILE
from tests.rig.daemon import Oddwatch
from tests.rig.programs import eventually
from tests.rig.ray import RayCluster, own_network

NODES, BOARDS, LINES, SENDERS = 10_000, 24, 500, 4
CELLS = NODES * BOARDS * 8
AGEING = 26
"""This many steps of five minutes pass first, after which models are fitted only every half hour."""
SETTLING, MEASURED = {60: 4, 10: 8}, {60: 30, 10: 60}
"""For each length of step, these are the steps skipped after a start, and the fewest that are measured."""


def requests():
    """Return the request bodies of a few steps, which are played in a loop."""
    steps = map(lines, simulated(NODES, 36, BOARDS))
    return [[b"\n".join(own[first : first + LINES]) for first in range(0, len(own), LINES)] for own in steps]


class Site:
    """All runs share one store, so that its models need to age only once."""

    def __init__(self, folder, cluster, steps):
        self.cluster, self.steps, self.numbers, self.time = cluster, steps, count(), START
        self.live = Oddwatch(folder, "", env=cluster.env)
        self.live.http.timeout = 600

    def run(self, step, shards):
        stream = f'[[stream]]\nname = "cluster"\nstep = {step}\ngrace = 600\n'
        self.live.configure(stream + f'[ray]\naddress = "{self.cluster.address}"\nshards = {shards}\n' * bool(shards))
        return started(self.live)

    def play(self, steps, seconds):
        """Each step is scored when the next arrives."""
        with ThreadPoolExecutor(SENDERS) as senders:
            for _ in range(steps):
                self.time += seconds
                bodies = self.steps[next(self.numbers) % len(self.steps)]
                list(senders.map(self.post, bodies, repeat(str(self.time).encode())))
        self.live.ingest([])

    def post(self, body, stamp):
        self.live.http.post("/write", params={"precision": "s"}, content=body.replace(STAMP, stamp)).raise_for_status()

    def rows(self, file, query):
        with closing(read_only(self.live.folder / "state" / file)) as database:
            return database.execute(query).fetchall()

    def checkpoint(self):
        return self.rows(STATE_FILE, "SELECT number FROM checkpoints")

    def wait_for_levels(self):
        """The daemon puts off the coarse levels of history while it is busy, but they are part of its work."""
        stale = "SELECT * FROM stale WHERE time + width <= (SELECT max(time) FROM frames)"
        eventually(lambda: not self.rows(HISTORY_FILE, stale), 1200)

    def spent_in_ray(self):
        live = self.live
        shards, tasks = live.status()["shards"], live.metric("oddwatch_ray_task_cpu_seconds_total")
        moved = [
            sum(shard[f"{way}_bytes"] for shard in shards) + live.metric("oddwatch_ray_task_bytes_total", direction=way)
            for way in ("sent", "received")
        ]
        return [*moved, tasks, *(shard["cpu_seconds"] for shard in shards)]


def measure(site, step, shards):
    with site.run(step, shards) as live:
        site.play(SETTLING[step], step)
        site.wait_for_levels()
        before, began = site.spent_in_ray(), cpu_seconds(live.process.pid)
        saved, steps = site.checkpoint(), MEASURED[step]
        site.play(steps, step)
        # A start takes a checkpoint, so this counts one for a little less than the steps between two.
        while site.checkpoint() == saved:
            site.play(5, step)
            steps += 5
        site.wait_for_levels()
        own = cpu_seconds(live.process.pid) - began
        sent, received, tasks, *each = [now - then for now, then in zip(site.spent_in_ray(), before, strict=True)]
        assert all(shard["up"] and not shard["losses"] for shard in live.status()["shards"])
        title, readings = f"Steps of {step} s, {shards or 'no'} shards", CELLS * steps
        report(f"{title}: steps", steps)
        report(f"{title}: the daemon, CPU seconds", own)
        report(f"{title}: the daemon, ns a reading", own / readings * 1e9)
        report(f"{title}: the daemon, peak MB", megabytes(live.process.pid, "VmHWM"))
        if shards:
            print(f"{title}: each shard, CPU seconds:", *(f"{seconds:.2f}" for seconds in each))
            report(f"{title}: all shards, ns a reading", sum(each) / readings * 1e9)
            report(f"{title}: Ray's tasks, ns a reading", tasks / readings * 1e9)
            report(f"{title}: bytes a reading to Ray", sent / readings)
            report(f"{title}: bytes a reading from it", received / readings)
            report(f"{title}: the daemon's share", own / (own + tasks + sum(each)), most=0.2)


def lose_a_node(site):
    with site.run(60, 4) as live:
        site.play(SETTLING[60], 60)
        site.cluster.workers[0].stop()
        began, steps = time.monotonic(), live.status()["steps"]
        site.play(1, 60)
        assert live.status()["steps"] == steps + 1 and live.metric("oddwatch_shard_losses_total")
        report("Seconds from a node's kill until the next step is scored", time.monotonic() - began, most=30)
        eventually(lambda: live.metric("oddwatch_shard_up") == 4, 300)
        report("Seconds until Ray has every actor again", time.monotonic() - began)


if __name__ == "__main__":
    with own_network(), scratch() as folder, RayCluster(folder) as cluster:
        site = Site(folder / "daemon", cluster.start(), requests())
        with site.run(60, 2):
            site.play(AGEING, 300)
        for step, shards in (60, 0), (60, 1), (60, 2), (60, 4), (60, 8), (10, 0), (10, 4):
            measure(site, step, shards)
        lose_a_node(site)
    finish()
