"""This benchmark compares the cost of 1,000 silences or incidents with that of 100. A ratio of ten is linear.

For incidents, the time is that of the alerts alone: grouping the findings, the hub, the store and the outbox, in the
step in which they fire and the three after it. Each hot node has a rack of its own, or all share one with gaps between.
"""

import tempfile
import time
from pathlib import Path

from tests.rig.paging import Paging

SPACING, STEPS = 8, 4


def cpu_seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def timed(owner, method, spent):
    plain = getattr(owner, method)

    def measured(*arguments):
        results = []
        spent.append(cpu_seconds(lambda: results.append(plain(*arguments))))
        return results[0]

    setattr(owner, method, measured)


def incidents(count, name):
    with tempfile.TemporaryDirectory() as folder:
        nodes, spent = [name(number) for number in range(SPACING * count)], []
        made = Paging(Path(folder), nodes, detectors=["limit"]).run(2)
        timed(made.pipeline.alerts, "update", spent)
        timed(made.router, "publish", spent)
        made.run(STEPS, {node: {"cpu1_temp": 104} for node in nodes[::SPACING]})
        assert len(made.sent()) == count
        return sum(spent)


def silences(count):
    with tempfile.TemporaryDirectory() as folder:
        nodes = [f"compute-{rack}-1" for rack in range(200)]
        made = Paging(Path(folder), nodes, detectors=["limit"]).run(
            2, {node: {"cpu1_temp": 104} for node in nodes[:20]}
        )
        return cpu_seconds(lambda: [made.silence(f"entity=rack{number}n[001-064]") for number in range(count)])


def main():
    works = {
        "incidents, a rack each": lambda count: incidents(count, lambda number: f"compute-{number}-1"),
        "incidents in one rack": lambda count: incidents(count, lambda number: f"compute-1-{number}"),
        "silences, with 20 alerts firing": silences,
    }
    for title, work in works.items():
        few, many = (min(work(count) for _ in range(3)) for count in (100, 1000))
        print(f"{title}: 100 take {few:.3f} CPU s and 1,000 take {many:.3f}, which is {many / few:.1f} times as much")


if __name__ == "__main__":
    main()
