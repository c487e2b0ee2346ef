"""This benchmark runs a large fleet with every detector and 20 websocket clients. It takes the steps for each size."""

import sys
import threading
import time
from contextlib import ExitStack, suppress
from queue import Queue

import numpy as np
from websockets.exceptions import ConnectionClosed

from benchmarks.common import daemon, finish, lines, megabytes, report, seconds, simulated, write
from oddwatch_collectors.times import parse_time
from tests.rig.daemon import FLEET

CLIENTS = 20


def listen(socket, arrivals):
    with suppress(ConnectionClosed):
        for message in socket:
            if isinstance(message, bytes):
                arrivals.put(time.time())


def bodies_of(nodes, steps):
    bodies = [b"\n".join(lines(step)) for step in simulated(nodes, min(steps, 1_000_000 // nodes), boards=2)]
    return bodies + bodies[-2:0:-1]


class Watched:
    """`Watched` holds a daemon with its websocket clients, and collects their delays."""

    def __init__(self, stack, **options):
        self.live, self._arrivals = stack.enter_context(daemon(FLEET.replace("0.3", "0.001"), **options)), Queue()
        for _ in range(CLIENTS):
            socket = stack.enter_context(self.live.socket(query="?format=binary"))
            threading.Thread(target=listen, args=(socket, self._arrivals), daemon=True).start()
        self.waits, self.delays, self.scrapes, self.memory = [], [], [], []

    def step(self, body, number):
        """Send one step and record the delays. The moment at which a step closes is its time plus its lag."""
        live = self.live
        write(live, body, number)
        answered = time.time()
        if number % 5 == 4:
            self.scrapes.append(seconds(1, live.http.get, "/metrics"))
        arrived, status = np.array([self._arrivals.get(timeout=120) for _ in range(CLIENTS)]), live.status()
        self.waits.extend(arrived - answered)
        self.delays.extend(arrived - parse_time(status["time"]) / 1000 - status["lag"])
        self.memory.append(megabytes(live.process.pid))


def run(nodes, steps):
    bodies = bodies_of(nodes, steps)
    with ExitStack() as stack:
        watched = Watched(stack)
        for step in range(steps):
            watched.step(bodies[step % len(bodies)], step)
        live, waits, delays = watched.live, watched.waits, watched.delays
        peak = megabytes(live.process.pid, "VmHWM")
        assert not live.status()["failing"]
        report(f"{nodes:,} nodes, scoring, mean ms", live.metric("oddwatch_scoring_seconds_total") / steps * 1e3)
        report(f"{nodes:,} nodes, stored bytes a reading", live.metric("oddwatch_store_bytes") / steps / nodes / 16)
    report(f"{nodes:,} nodes, answer to client, 99th percentile ms", np.quantile(waits, 0.99) * 1e3)
    report(f"{nodes:,} nodes, close to client, median ms", np.median(delays) * 1e3)
    report(f"{nodes:,} nodes, close to client, slowest ms", max(delays) * 1e3)
    return np.quantile(delays, 0.99) * 1e3, max(watched.scrapes) * 1e3, peak, np.array(watched.memory)


if __name__ == "__main__":
    # Under 200 steps, the 99th percentile is one of the first two steps, which set up every node's state.
    small, large = map(int, sys.argv[1:] or (1000, 300))
    delay, scrape, peak, memory = run(10_000, small)
    report("10,000 nodes, close to client, 99th percentile ms", delay, most=500)
    report("10,000 nodes, slowest /metrics during scoring, ms", scrape, most=200)
    report("10,000 nodes, peak MB", peak, most=750)
    fifths = [part.mean() for part in np.array_split(memory, 5)]
    report("10,000 nodes, memory in the last fifth over the second", fifths[4] / fifths[1], most=1.05)
    if large:
        grown = run(100_000, large)
        report("100,000 nodes, close to client, 99th percentile ms", grown[0])
        report("100,000 nodes, slowest /metrics during scoring, ms", grown[1])
        report("100,000 nodes, peak MB", grown[2])
        report("100,000 nodes over 10,000, 99th percentile", grown[0] / delay, most=12)
        report("100,000 nodes over 10,000, peak memory", grown[2] / peak, most=12)
    finish()
