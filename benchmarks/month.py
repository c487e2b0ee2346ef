"""This benchmark times the dashboard's queries, over HTTP, on a store with 30 days of 1,000 nodes and 16 sensors.

The engine scores 80 steps of simulated nodes. The last 60 are stored again and again with `History.add`, and `Rollups`
builds every bucket from them. They are a minute apart in the first 2 hours and the last 26, which are all that a day's
or a month's answer reads as single steps or narrow buckets. Between, they are 30 minutes apart: every bucket of an hour
or more is there with its full arrays, but stands for fewer steps. With `--full`, all 43,200 steps are a minute apart,
which takes about 5 GB and ten times as long. 5,000 incidents of two events each go through the `AlertRouter`.
"""

import sys
import time
import tracemalloc
from contextlib import closing
from dataclasses import replace

import msgspec
import numpy as np

from benchmarks.common import cpu_seconds, finish, report, scratch, seconds, simulated, started
from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.model.step import Step
from oddwatch.notify.router import AlertRouter
from oddwatch.report.stored_health import stored_health
from oddwatch.store.directory import Store
from oddwatch.store.history.frames import mark_stale
from oddwatch.store.rollup.compact import Rollups
from oddwatch_collectors.times import format_time, now_ms
from tests.rig.daemon import Oddwatch
from tests.rig.fleet import ill_fleet

NODES, INCIDENTS, NODE = 1000, 5000, "compute-3-13"
MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
START = 19_700 * DAY + 11 * HOUR + 37 * MINUTE
"""This time is on no bucket's edge, so that both ends of a period need every level."""
END = START + 30 * DAY - MINUTE


def scored():
    engine = FleetScorer(FleetStream(name="cluster"))
    for number, step in enumerate(simulated(NODES, 80, boards=2)):
        names, sensors = sorted(step), sorted({sensor for row in step.values() for sensor in row})
        values = np.array([[step[name].get(sensor, np.nan) for sensor in sensors] for name in names])
        began = time.process_time()
        frame = engine.score(Step(START + number * MINUTE, names, sensors, values, {}, {}, {})).frame
        if number >= 20:
            yield frame, time.process_time() - began


def fill(store, full):
    frames, scoring = zip(*scored(), strict=True)
    times = [
        at
        for at in range(START, END + 1, MINUTE)
        if full or at < START + 2 * HOUR or at > END - 26 * HOUR or at % (30 * MINUTE) == 0
    ]
    for number, at in enumerate(times):
        store.history.add("cluster", replace(frames[number % len(frames)], time=at), now_ms())
    began, size = time.process_time(), store.history.database.used_bytes()
    list(Rollups(store.history).catch_up())
    report("Steps stored", len(times))
    building = (time.process_time() - began) / len(times)
    report("CPU for a step's levels, ms", 1000 * building)
    report("  over that to score it", building / np.median(scoring))
    report("Kilobytes for a step", size / len(times) / 1000)
    for width, mean in store.history.database.rows("SELECT width, avg(size) FROM buckets GROUP BY width"):
        report(f"Kilobytes for a bucket of {width // MINUTE} minutes", mean / 1000)

    hub, (model,), events = AlertRouter(store.state, lambda *_: None), ill_fleet().events(), []
    for number, since in enumerate(np.linspace(START, END - HOUR, INCIDENTS).astype(int).tolist()):
        node = frames[0].entities[number * 7 % NODES]
        fired = msgspec.structs.replace(
            model, id=f"{number:016x}", entities=[node], since=format_time(since), time=format_time(since)
        )
        events += [fired, msgspec.structs.replace(fired, state="resolved", time=format_time(since + HOUR))]
    hub.publish(sorted(events, key=lambda event: event.time), [])
    return frames


def large(store, frames):
    """Measure what one bucket costs, with the same frames a hundred times side by side."""
    names = [f"n{number:06}" for number in range(100 * NODES)]
    for number, frame in enumerate(frames[:11]):
        arrays = {name: np.tile(getattr(frame, name), (100, 1)) for name in frame.ARRAYS}
        wide = replace(frame, time=number * MINUTE, entities=names, labels=frame.labels * 100, **arrays)
        store.history.add("large", wide, now_ms())
    began = time.process_time()
    list(Rollups(store.history).catch_up())
    report("CPU for 10 steps' bucket at 100,000 nodes, s", time.process_time() - began)
    began = time.process_time()
    stored_health(store, "large", 0, 9 * MINUTE, 100, [])
    report("  and for the health table of that bucket, s", time.process_time() - began)
    store.history.write(mark_stale("large", 0))
    tracemalloc.start()
    list(Rollups(store.history).catch_up())
    report("Peak of memory to build it, MB", tracemalloc.get_traced_memory()[1] / 1e6)
    tracemalloc.stop()


def ask(live):
    month = {"start": format_time(START), "end": format_time(END)}
    for what, most, path, parameters, holds in (
        ("A node's month", 300, "streams/cluster/trend", month | {"entity": NODE}, "series"),
        ("A node's last day", 300, "streams/cluster/trend", {"entity": NODE, "start": END - DAY}, "series"),
        (
            "A node's last 600 single steps",
            np.inf,
            "streams/cluster/trend",
            {"entity": NODE, "start": END - 599 * MINUTE},
            "series",
        ),
        ("The health table of a day", 300, "streams/cluster/health", {}, "nodes"),
        ("The health table of the month", 300, "streams/cluster/health", month, "nodes"),
        ("A node's last 200 steps from /series", np.inf, "streams/cluster/series", {"entity": NODE}, 199),
        ("The last 200 steps from /steps", np.inf, "streams/cluster/steps", {}, 199),
        ("A page of incidents", 300, "incidents", month, "incidents"),
    ):
        answer = live.get(path, **parameters)
        assert answer[holds] and not (isinstance(answer, dict) and answer.get("sampled")), what
        before = cpu_seconds(live.process.pid)
        taken = seconds(9, live.http.send, live.http.build_request("GET", f"/api/v1/{path}", params=parameters))
        report(f"{what}, ms", 1000 * taken, most=most)
        report("  of the daemon's CPU, ms", 1000 * (cpu_seconds(live.process.pid) - before) / 9)


if __name__ == "__main__":
    with scratch() as folder:
        with closing(Store(folder / "state")) as store:
            frames = fill(store, "--full" in sys.argv)
        config = '[[stream]]\nname = "cluster"\nstep = "1m"\n'
        with started(Oddwatch(folder, config, 'retention_size = "8GiB"')) as live:
            ask(live)
    with scratch() as folder, closing(Store(folder)) as store:
        large(store, frames)
    finish()
