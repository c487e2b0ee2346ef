"""This benchmark measures the readings a second that a running daemon journals, scores and stores."""

import asyncio
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

import aiomqtt

from benchmarks.common import STAMP, START, STEP, daemon, finish, lines, report, scratch, simulated, started, write
from tests.rig.daemon import FLEET, mqtt
from tests.rig.programs import Mosquitto, eventually

BATCH_LINES = 5000
SENDERS = 8
TIMED_STEPS = 40


def line_protocol(what, to_lines, **target):
    """Report the readings a second. The first step names every series, so it is timed apart from the rest."""
    steps = list(simulated(10_000, 1 + TIMED_STEPS))
    bodies = [
        [b"\n".join(own[i : i + BATCH_LINES]) for i in range(0, len(own), BATCH_LINES)] for own in map(to_lines, steps)
    ]
    counts = [sum(map(len, step.values())) for step in steps]
    # With so long a grace period, a step is scored only when the next one arrives.
    with daemon(FLEET.replace("0.3", "600")) as live, ThreadPoolExecutor(SENDERS) as senders:

        def seconds_to_send(numbers):
            began = time.perf_counter()
            for number in numbers:
                list(senders.map(write, repeat(live), bodies[number], repeat(number)))
            live.ingest([])  # An empty request is answered once everything before it is scored and stored.
            return time.perf_counter() - began

        first_seconds = seconds_to_send([0])
        rest_seconds = seconds_to_send(range(1, len(steps)))
        assert live.status()["steps"] == TIMED_STEPS
        assert live.metric("oddwatch_readings_total") == sum(counts)
    report(f"Line protocol, {what}, seconds for the first step", first_seconds)
    report(f"Line protocol, {what}, readings a second after it", sum(counts[1:]) / rest_seconds, **target)


def single_lines(step):
    return [f"{s},hostname={node} value={v:g} ".encode() + STAMP for node, row in step.items() for s, v in row.items()]


def packet(kind, text, rest):
    """Return an MQTT 3.1.1 packet of under 128 bytes, which starts with a string."""
    body = len(text).to_bytes(2, "big") + text + rest
    return bytes([kind, len(body)]) + body


def flood(broker, packets):
    """Send ready-made packets, so that the publisher takes no processor time from the subscriber."""
    with socket.create_connection(("127.0.0.1", broker.port)) as link:
        link.sendall(packet(0x10, b"MQTT", b"\x04\x02\x00\x00\x00\x00"))
        link.recv(4)
        link.sendall(b"".join(packets) + b"\xe0\x00")
        link.recv(1)


async def bare(broker, packets, pool):
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe("hpc/#")
        began, count = time.perf_counter(), 0
        pool.submit(flood, broker, packets)
        async for _ in client.messages:
            if (count := count + 1) == len(packets):
                break
    return count / (time.perf_counter() - began)


def single_messages():
    packets = [
        packet(0x30, f"hpc/{node}".encode(), f'{{"time":{START + STEP * n},"node":"{node}","{s}":{v:g}}}'.encode())
        for n, step in enumerate(simulated(2000, 16))
        for node, row in step.items()
        for s, v in row.items()
    ]
    with scratch() as folder, started(Mosquitto(folder)) as broker, ThreadPoolExecutor() as pool:
        counting = asyncio.run(bare(broker, packets, pool))
        with daemon(FLEET + mqtt(broker, 'topics = ["hpc/#"]\nqos = 0')) as live:
            live.wait_connected()
            began = time.perf_counter()
            pool.submit(flood, broker, packets)
            eventually(lambda: live.status()["scoring"]["received"] == len(packets))
            ours = len(packets) / (time.perf_counter() - began)
    report("MQTT, messages a second", ours)
    report("MQTT, share of a bare aiomqtt loop", ours / counting, least=0.7)


if __name__ == "__main__":
    line_protocol("eight fields a line", lines, least=500_000)
    line_protocol("one field a line", single_lines)
    single_messages()
    finish()
