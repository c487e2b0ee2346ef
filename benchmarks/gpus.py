"""This benchmark times the reading and scoring of 2,000 nodes of 8 GPUs. It takes the number of steps."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.common import cpu_seconds, daemon, finish, megabytes, report
from tests.rig.gpus import GpuCluster
from tests.rig.web import WebServer

NODES, GPUS, INTERVAL, SENDERS, NODES_A_REQUEST = 2000, 8, 30, 4, 50
STREAM = f'[[stream]]\nname = "cluster"\nstep = {INTERVAL}\n'


def check(live, how):
    status = live.status()
    assert (status["entities"], len(status["sensors"]), status["failing"]) == (NODES, 25 * GPUS, []), status[
        "collectors"
    ][-1]["detail"]
    report(f"{how}, peak MB", megabytes(live.process.pid, "VmHWM"), most=1500)


def posted(steps):
    """Post the scrapes. The grace period is long, so each step closes only while the next one arrives."""
    cluster, walls = GpuCluster(NODES, GPUS, INTERVAL), []
    with daemon(STREAM + "grace = 60\n") as live, ThreadPoolExecutor(SENDERS) as pool:
        for step in range(steps):
            pages = cluster.scrapes()
            bodies = [b"".join(pages[i : i + NODES_A_REQUEST]) for i in range(0, NODES, NODES_A_REQUEST)]
            began = time.perf_counter()
            assert all(reply.is_success for reply in pool.map(lambda b: live.ingest(b, format="prometheus"), bodies))
            live.wait_for_steps(step)
            walls.append(time.perf_counter() - began)
        report("Posted, seconds for the first step, which names each series", walls[0], most=INTERVAL / 3)
        report("Posted, seconds for a later step, median", np.median(walls[1:]))
        report("Posted, seconds for a later step, most", max(walls[1:]), most=INTERVAL / 3)
        check(live, "Posted")


def scraped(steps):
    """Scrape every field, with no preset. The daemon spreads its requests, so CPU time is what counts."""
    cluster = GpuCluster(NODES, GPUS, INTERVAL)
    pages, spent = cluster.scrapes(stamped=False), []
    with WebServer(lambda path, headers: (200, pages[int(path[1:])])) as server:
        targets = f'targets = {{ "n[0-{NODES - 1}]" = "{server.url}/[0-{NODES - 1}]" }}'
        with daemon(f'{STREAM}[[stream.collector]]\ntype = "scrape"\n{targets}\n') as live:
            for _ in range(steps + 2):
                time.sleep(INTERVAL - (time.time() + 5) % INTERVAL)
                spent.append(cpu_seconds(live.process.pid))
                pages[:] = cluster.scrapes(stamped=False)
            report("Scraped, CPU seconds for a later step, most", np.diff(spent)[1:].max(), most=INTERVAL / 3)
            check(live, "Scraped")


if __name__ == "__main__":
    for run, steps in zip((posted, scraped), map(int, sys.argv[1:] or (40, 6)), strict=True):
        run(steps)
    finish()
