"""This benchmark times a start with an empty cache of kernels, and the next start. Arguments choose the cases."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx

from benchmarks.common import cpu_seconds, finish, report, scratch, started
from tests.rig.daemon import FLEET, FLIGHTS, Oddwatch
from tests.rig.fleet import ill_fleet
from tests.rig.forking import ODDWATCH

PATHS = ("/", "/-/healthy", "/-/ready")
DAEMONS = {"fleet": FLEET, "flights": FLIGHTS, "demo": None, "no-pyc": FLEET}


class Watched(Oddwatch):
    """This daemon is asked for the page and the probes all through its start."""

    def start(self) -> "Watched":
        self.began, self.rounds = time.monotonic(), []
        return super().start()

    def is_up(self) -> bool:
        with suppress(httpx.TransportError):
            replies = [self.http.get(path) for path in PATHS]
            self.rounds.append((time.monotonic() - self.began, max(one.elapsed.total_seconds() for one in replies)))
            time.sleep(0.1 * (not replies[-1].is_success))
            return replies[-1].is_success
        return False


def daemon_starts(case: str, folder: Path, env: dict[str, str]) -> None:
    command = None if DAEMONS[case] else [ODDWATCH, "demo"]
    for cache in ("cold", "warm"):
        with started(Watched(folder / cache, DAEMONS[case] or "", env=env, command=command)) as live:
            report(f"{case}, {cache}: first answers, seconds", live.rounds[0][0], most=5)
            report(f"{case}, {cache}: slowest later answer, seconds", max((s for _, s in live.rounds[1:]), default=0))
            report(f"{case}, {cache}: ready, seconds", live.rounds[-1][0])
            report(f"{case}, {cache}: CPU seconds", cpu_seconds(live.process.pid, children=True))


def score_runs(folder: Path, env: dict[str, str]) -> None:
    table = folder / "readings.jsonl"
    table.write_text("\n".join(json.dumps(row) for rows in ill_fleet(20).rows() for row in rows))
    for cache in ("cold", "warm"):
        before = os.times()
        subprocess.run([ODDWATCH, "score", table], env=os.environ | env, capture_output=True, check=True)
        after = os.times()
        report(f"score, {cache}: seconds", after.elapsed - before.elapsed)
        report(f"score, {cache}: CPU seconds", sum(after[2:4]) - sum(before[2:4]))


if __name__ == "__main__":
    for case in sys.argv[1:] or [*DAEMONS, "score"]:
        with scratch() as folder:
            env = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
            # This hides even the standard library's .pyc files.
            if case == "no-pyc":
                env |= {"PYTHONPYCACHEPREFIX": str(folder / "pyc"), "PYTHONDONTWRITEBYTECODE": ""}
            if case == "score":
                score_runs(folder, env)
            else:
                daemon_starts(case, folder, env)
    finish()
