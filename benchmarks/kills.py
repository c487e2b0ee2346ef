"""This benchmark kills the daemon at random moments while it is fed, and compares it with an unbroken run.

Arguments: the kills, and then http, mqtt or both.
"""

import json
import random
import sys
import threading
from contextlib import suppress

import httpx

from benchmarks.common import daemon, finish, report, scratch, started
from tests.daemon.runtime.test_durability import eventful_rows, history
from tests.rig.daemon import FLEET, mqtt
from tests.rig.programs import Mosquitto, eventually

# With so long a grace, a step closes only when the next one comes, whenever that is.
CONFIG = FLEET.replace("0.3", "3600")
ROWS = 10


def posted(live, body):
    with suppress(httpx.TransportError):
        return live.ingest(body).is_success
    return False


def run(live, bodies, kills, send):
    """`send` returns whether the body was acknowledged."""
    dice = random.Random(1)
    fatal = set(dice.sample(range(len(bodies)), kills))
    for number, body in enumerate(bodies):
        if number in fatal:
            killer = threading.Timer(dice.expovariate(1 / 0.02), live.kill)
            killer.start()
            done = send(body)
            killer.join()
            live.start().wait_connected()
            if done:
                continue
        assert send(body)


def stored_history(live, steps):
    """Restart and return the history. Before a restart, the last frame has more digits than are stored."""
    eventually(lambda: len(live.get("streams/cluster/times")) >= steps)
    live.stop()
    return history(live.start())


def compare(name, live, unbroken):
    events, alerts, frames = stored_history(live, len(unbroken[2]))
    report(f"{name}: events and firing alerts differ", (events, alerts) != unbroken[:2], most=0)
    report(f"{name}: frames that differ", sum(frame not in frames for frame in unbroken[2]), most=0)
    report(f"{name}: frames too many", len(frames) - len(unbroken[2]), most=0)


if __name__ == "__main__":
    kills, ways = int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:] or ("http", "mqtt")
    steps = eventful_rows()
    bodies = [rows[start : start + ROWS] for rows in steps for start in range(0, len(rows), ROWS)]
    with daemon(CONFIG) as live:
        run(live, bodies, 0, lambda body: posted(live, body))
        unbroken = stored_history(live, len(steps) - 1)
    report("events of the unbroken run", len(unbroken[0]), least=7)
    if "http" in ways:
        with daemon(CONFIG) as live:
            run(live, bodies, kills, lambda body: posted(live, body))
            compare(f"{kills} kills over HTTP", live, unbroken)
    if "mqtt" in ways:
        with scratch() as folder, started(Mosquitto(folder)) as broker, daemon(CONFIG + mqtt(broker)) as live:
            live.wait_connected()
            run(live, bodies, kills, lambda body: broker.publish(("hpc/x", json.dumps(body))) or True)
            compare(f"{kills} kills over MQTT", live, unbroken)
    finish()
