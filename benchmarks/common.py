"""This module holds what the benchmarks share. Each prints its figures, and exits with 1 if one misses its target."""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from oddwatch_collectors.simulators.cluster import SimulatedCluster
from tests.rig.daemon import Oddwatch

START, STEP = 1_700_000_100, 300
STAMP = b"@time"
_missed: list[str] = []


def seconds(repeats: int, function: Callable[..., object], *arguments: Any) -> float:
    """Return the median seconds that a call of the function takes."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def report(what: str, value: float, *, least: float = -np.inf, most: float = np.inf) -> None:
    """Print a figure beside its target, and remember a miss for `finish`."""
    line = f"{what}: {value:,.{0 if abs(value) >= 100 else 2}f}"
    if least > -np.inf:
        line += f" (target: {least:,} or more)"
    elif most < np.inf:
        line += f" (target: {most:,} or less)"
    if not least <= value <= most:
        line += " MISSED"
        _missed.append(what)
    print(line, flush=True)


def finish() -> None:
    sys.exit(bool(_missed))


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@contextmanager
def started(program: Any) -> Iterator[Any]:
    """Run a program of the test rig, without printing its log at the end as its own context does."""
    try:
        yield program.start()
    finally:
        program.stop()


@contextmanager
def daemon(config: str, **options: Any) -> Iterator[Oddwatch]:
    with scratch() as folder, started(Oddwatch(folder, config, **options)) as running:
        yield running


def megabytes(pid: int, field: str = "VmRSS") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6


def cpu_seconds(pid: int, *, children: bool = False) -> float:
    """Return the CPU seconds of a process. With `children`, its children that have ended count too."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11 : 15 if children else 13])) / os.sysconf("SC_CLK_TCK")


def simulated(nodes: int, steps: int, boards: int = 1) -> Iterator[dict[str, dict[str, float]]]:
    """Yield each step's readings by node. A board has eight sensors."""
    clusters = [SimulatedCluster(nodes, seed + 1) for seed in range(boards)]
    for _ in range(steps):
        step: dict[str, dict[str, float]] = {}
        for board, cluster in enumerate(clusters):
            names, sensors, values = cluster.step(0).table()
            sensors = [f"b{board}_{sensor}" if board else sensor for sensor in sensors]
            for name, row in zip(names, values.tolist(), strict=True):
                step.setdefault(name, {}).update((s, v) for s, v in zip(sensors, row, strict=True) if v == v)
        yield step


def lines(step: dict[str, dict[str, float]]) -> list[bytes]:
    """Return line protocol with a line for each node, and STAMP for its time."""
    fields = {node: ",".join(f"{sensor}={value:g}" for sensor, value in row.items()) for node, row in step.items()}
    return [f"node,host={node} {text} ".encode() + STAMP for node, text in fields.items() if text]


def write(live: Oddwatch, body: bytes, step: int) -> None:
    stamped = body.replace(STAMP, str(START + STEP * step).encode())
    live.http.post("/write", params={"db": "cluster", "precision": "s"}, content=stamped).raise_for_status()
