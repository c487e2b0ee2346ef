"""This module runs a real Ray cluster, in a network namespace that has nothing but loopback."""

import ctypes
import os
import secrets
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.rig.needs import missing, program
from tests.rig.ports import free_port
from tests.rig.programs import Program

_CLONE_NEWNET = 0x40000000


@contextmanager
def own_network():
    """Move this thread, and all that it starts, into a new network namespace, which cuts Ray off from the outside."""
    libc, ip = ctypes.CDLL(None), program("ip")
    with Path("/proc/thread-self/ns/net").open() as home:
        if libc.unshare(_CLONE_NEWNET):
            missing("the right to make a network namespace", "run the tests as root")
        try:
            subprocess.run([ip, "link", "set", "lo", "up"], check=True)
            yield
        finally:
            assert libc.setns(home.fileno(), _CLONE_NEWNET) == 0


def descendants(pid):
    """Return this pid and those of all the processes below it."""
    parents = {}
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parents[int(file.parent.name)] = int(file.read_text().rpartition(")")[2].split()[1])
    found = [pid]
    for parent in found:
        found += [child for child, own in parents.items() if own == parent]
    return found


class RayNode(Program):
    """`RayNode` is one `ray start`, with all the processes that it runs."""

    def __init__(self, folder, env, number, *options):
        ports = [f"--{end}-worker-port={20_000 + 500 * number + at}" for end, at in (("min", 0), ("max", 499))]
        command = [Path(sys.executable).with_name("ray"), "start", "--block", "--disable-usage-stats", "--num-cpus=1"]
        sizes = ["--object-store-memory=1000000000", "--node-ip-address=127.0.0.1", "--dashboard-agent-listen-port=0"]
        super().__init__(
            folder,
            [*command, *sizes, *ports, "--include-log-monitor=false", *options],
            0,
            os.environ | env | {"PYTHONUNBUFFERED": "1"},
        )

    def is_up(self):
        return self.log.count("Ray runtime started") > self.started

    def start(self):
        self.started = self.log.count("Ray runtime started") if self.process else 0
        return super().start()

    def is_running(self):
        return self.process is not None and self.process.poll() is None

    def pids(self):
        return descendants(self.process.pid)

    def signal(self, number):
        for pid in self.pids():
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def stop(self):
        """Kill every process of the node at once, as a power cut would."""
        if self.is_running():
            self.signal(signal.SIGKILL)
            self.process.wait()


class RayCluster(ExitStack):
    """`RayCluster` is a head and its workers, to be made within `own_network`.

    `settings` are environment variables for Ray. Programs that connect to the cluster need the attribute `env`.
    """

    def __init__(self, folder, workers=1, settings=None):
        super().__init__()
        # The paths of Ray's sockets must be short.
        scratch = self.enter_context(tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True))
        self.env = {"HOME": scratch, "RAY_TMPDIR": scratch} | (settings or {})
        self.env |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        self.address = f"127.0.0.1:{(port := free_port())}"
        head_options = "--head", f"--port={port}", "--include-dashboard=false", "--no-monitor"
        self.head = RayNode(folder / "head", self.env, 0, *head_options)
        self.workers = [
            RayNode(folder / f"worker{number}", self.env, number, f"--address={self.address}")
            for number in range(1, workers + 1)
        ]
        self.callback(self.stop)

    def start(self):
        """Start the nodes that are not running."""
        for node in (self.head, *self.workers):
            if not node.is_running():
                node.start()
        return self

    def stop(self):
        for node in (*self.workers, self.head):
            node.stop()
