"""This benchmark times a start with a warm cache, and measures the CPU use of a daemon that receives nothing."""

import time

from benchmarks.common import cpu_seconds, daemon, finish, megabytes, report, scratch, seconds, started
from tests.rig.daemon import FLEET, FLIGHTS, mqtt
from tests.rig.fleet import Fleet
from tests.rig.programs import Mosquitto

IDLE_SECONDS = 30

if __name__ == "__main__":
    with scratch() as folder, started(Mosquitto(folder)) as broker, daemon(FLEET + mqtt(broker) + FLIGHTS) as live:
        live.feed(Fleet(20, 480).rows())
        starts = []
        for _ in range(3):
            live.stop()
            starts.append(seconds(1, live.start))
        live.wait_connected()
        time.sleep(2)
        before = cpu_seconds(live.process.pid)
        time.sleep(IDLE_SECONDS)
        report("Start to ready, slowest of three, seconds", max(starts), most=5)
        report("Idle, percent of a core", 100 * (cpu_seconds(live.process.pid) - before) / IDLE_SECONDS, most=1)
        report("Idle, MB", megabytes(live.process.pid))
    finish()
