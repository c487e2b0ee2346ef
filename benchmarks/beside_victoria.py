"""This benchmark compares the daemon's ingest rate with that of Debian's victoria-metrics, in turns.

Give a step in seconds to use another than the default's.
"""

import http.client
import statistics
import struct
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from queue import SimpleQueue

import cramjam

from benchmarks.common import START, cpu_seconds, daemon, finish, report, scratch, simulated, started
from oddwatch_collectors.formats.prompb import write_request
from tests.rig.needs import program
from tests.rig.programs import Program, eventually

NODES, STEPS, BATCH, SENDERS, TURNS = 10_000, 30, 5000, 4, 5
PROTOBUF = {"content-type": "application/x-protobuf", "content-encoding": "snappy"}


def line_protocol(readings, seconds):
    """Return line protocol as ClusterCockpit writes it."""
    lines = (f"{s},cluster=big,hostname={node},type=node value={v:g} {seconds}000000000" for node, s, v in readings)
    return "\n".join(lines).encode()


def remote_write(readings, seconds):
    request = write_request()()
    for node, sensor, value in readings:
        series = request.timeseries.add()
        for name, text in (("__name__", sensor), ("instance", f"{node}:9290"), ("job", "ipmi")):
            series.labels.add(name=name, value=text)
        series.samples.add(timestamp=1000 * seconds, bits=int.from_bytes(struct.pack(">d", value)))
    return bytes(cramjam.snappy.compress_raw(request.SerializeToString()))


def exposition(readings, seconds):
    return "".join(f'{s}{{instance="{node}:9290",job="ipmi"}} {v:g} {seconds}000\n' for node, s, v in readings).encode()


WAYS = {
    "Line protocol": (line_protocol, {}, "/write?db=cluster", "/write?db=cluster"),
    "Remote write": (remote_write, PROTOBUF, "/api/v1/write", "/api/v1/streams/cluster/write"),
    "Exposition": (exposition, {}, "/api/v1/import/prometheus", "/api/v1/streams/cluster/ingest?format=prometheus"),
}


def timed(server, path, headers, bodies, wait):
    """Return the wall seconds and the server's CPU seconds. Each sender takes the next unsent request."""
    queue = SimpleQueue()
    for body in [*bodies, *[None] * SENDERS]:
        queue.put(body)

    def send(_):
        with closing(http.client.HTTPConnection("127.0.0.1", server.port)) as link:
            for body in iter(queue.get, None):
                link.request("POST", path, body, headers)
                reply = link.getresponse()
                assert (reply.read(), reply.status)[1] in (200, 204)

    began, used = time.perf_counter(), cpu_seconds(server.process.pid)
    with ThreadPoolExecutor(SENDERS) as senders:
        list(senders.map(send, range(SENDERS)))
    wait()
    return time.perf_counter() - began, cpu_seconds(server.process.pid) - used


def theirs(path, headers, bodies):
    """Time VictoriaMetrics until it has flushed its memory, which it does not do before it answers."""
    with scratch() as folder:
        server = Program(folder)
        listen = f"-httpListenAddr=127.0.0.1:{server.port}"
        server.command = [
            program("victoria-metrics", advice="install Debian's package of that name"),
            listen,
            f"-storageDataPath={folder}/data",
            "-retentionPeriod=100y",
        ]
        with started(server):
            eventually(lambda: server.answers("/health"))
            return timed(server, path, headers, bodies, lambda: server.answers("/internal/force_flush"))


def ours(path, headers, bodies, step, count):
    """Time the daemon until the last step is in history, which includes that step's grace period."""
    with daemon(f'[[stream]]\nname = "cluster"\nstep = {step}\ngrace = 0.1\n') as live:
        taken = timed(live, path, headers, bodies, lambda: live.wait_for_steps(STEPS))
        assert live.metric("oddwatch_readings_total") == count and not live.status()["failing"]
        return taken


def main(step):
    steps = [[(node, *pair) for node, row in own.items() for pair in row.items()] for own in simulated(NODES, STEPS)]
    count = sum(map(len, steps))
    for way, (spell, headers, their_path, our_path) in WAYS.items():
        bodies = [
            spell(readings[first : first + BATCH], START + step * number)
            for number, readings in enumerate(steps)
            for first in range(0, len(readings), BATCH)
        ]
        turns = [
            (theirs(their_path, headers, bodies), ours(our_path, headers, bodies, step, count)) for _ in range(TURNS)
        ]
        for name, runs in zip(("VictoriaMetrics", "Oddwatch"), zip(*turns, strict=True), strict=True):
            report(f"{way}, {name}, readings a second", count / statistics.median(run[0] for run in runs))
            report(f"{way}, {name}, seconds of CPU", statistics.median(run[1] for run in runs))
        shares = sorted(their[0] / our[0] for their, our in turns)
        what = f"{way}, share of VictoriaMetrics' rate, from {shares[0]:.2f} to {shares[-1]:.2f} in turns"
        report(what, statistics.median(shares), least=0.8)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 60)
    finish()
