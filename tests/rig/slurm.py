"""This module runs a real Slurm on loopback, and makes a fleet whose readings run up to the present."""

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from oddwatch_collectors.times import format_time, now_ms
from tests.rig.needs import missing, program
from tests.rig.programs import Program, eventually

NODES = [f"n{number:02}" for number in range(1, 13)]
_NOBODY = 65534


class Slurm:
    """`Slurm` runs munged, slurmctld and a slurmd for each node. A job is a bare allocation, with no process."""

    def __init__(self, nodes=NODES):
        self._nodes = nodes

    def __enter__(self):
        program("slurmctld")
        if os.geteuid():
            missing("the right to run Slurm's daemons", "run the tests as root")
        # slurmrestd's user cannot enter pytest's folder, and its path is too long for a socket.
        self.folder = folder = Path(tempfile.mkdtemp(prefix="slurm"))
        folder.chmod(0o755)
        self.env = {"SLURM_CONF": str(folder / "slurm.conf")}
        with ExitStack() as self._stack:
            self._stack.callback(shutil.rmtree, folder)
            for name in ("munge.key", "jwt.key"):
                (folder / name).write_bytes(os.urandom(64))
                (folder / name).chmod(0o600)
            files = [f"--{name}={folder}/munge.{end}" for name, end in _MUNGE_FILES.items()]
            self._stack.enter_context(Program(folder / "munged", [program("munged"), "-Ff", *files], port=0))
            eventually((folder / "munge.socket").exists)
            self.controller = Program(folder / "slurmctld", [program("slurmctld"), "-D"], env=os.environ | self.env)
            env = os.environ | self.env
            nodes = {name: Program(folder / name, [program("slurmd"), "-DN", name], env=env) for name in self._nodes}
            (folder / "slurm.conf").write_text(_config(folder, self.controller.port, nodes))
            self._stack.enter_context(self.controller)
            for node in nodes.values():
                self._stack.callback(lambda node=node: node.process and node.kill())
                node.start()
            eventually(lambda: self.run("sinfo", "-h", "-o", "%T").split() == ["idle"])
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def run(self, name, *arguments):
        result = subprocess.run([program(name), *arguments], env=os.environ | self.env, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout + result.stderr

    def update(self, nodes, *changes):
        self.run("scontrol", "update", f"nodename={nodes}", *changes)

    def allocate(self, nodes, name):
        return re.search(r"allocation (\d+)", self.run("salloc", "--no-shell", "-p", "all", "-w", nodes, "-J", name))[1]

    def node(self, name):
        """Return a node's state, reason and comment."""
        fields = "StateLong:|,Reason:|,Comment:"
        return tuple(self.run("sinfo", "-h", "-N", "-p", "all", "-n", name, "-O", fields).strip().split("|"))

    def drained(self):
        return self.run("sinfo", "-h", "-N", "-p", "all", "-t", "drain", "-o", "%N").split()

    def rest(self):
        """Start slurmrestd, which refuses to run as root, and return its address."""
        server = Program(self.folder / "slurmrestd", env=os.environ | self.env | {"SLURM_JWT": "daemon"})
        nobody = [program("setpriv"), f"--reuid={_NOBODY}", f"--regid={_NOBODY}", "--clear-groups"]
        # By default it would also load the plugins for accounting, which need a database.
        listed = subprocess.run([*nobody, program("slurmrestd"), "-s", "list"], env=server.env, capture_output=True)
        plugins = re.findall(r"openapi/(?:v0\.0\.\d+|slurmctld)", (listed.stdout + listed.stderr).decode())
        options = ["-a", "rest_auth/jwt", "-s", ",".join(plugins)]
        server.command = [*nobody, program("slurmrestd"), *options, f"127.0.0.1:{server.port}"]
        return self._stack.enter_context(server).url


_MUNGE_FILES = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}


def _config(folder, port, nodes):
    settings = {
        "ClusterName": "test",
        "SlurmUser": "root",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": port,
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "StateSaveLocation": folder / "slurmctld",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={folder}/munge.socket",
        "AuthAltTypes": "auth/jwt",
        "AuthAltParameters": f"jwt_key={folder}/jwt.key",
        "MessageTimeout": 3,
        "SlurmdSpoolDir": folder / "%n",
        "SlurmdPidFile": folder / "%n.pid",
        "SlurmdParameters": "config_overrides",
        "ProctrackType": "proctrack/pgid",
        "TaskPlugin": "task/none",
        "MailProg": shutil.which("true"),
        "SelectType": "select/cons_tres",
    }
    lines = [f"{key}={value}" for key, value in settings.items()]
    for name, node in nodes.items():
        features = "icelake,ib" if name <= "n08" else "genoa,ib"
        lines.append(
            f"NodeName={name} NodeAddr=127.0.0.1 NodeHostname=localhost Port={node.port} CPUs=4 Features={features}"
        )
    partitions = {"old": "n[01-08]", "new": "n[09-12]", "all": "ALL"}
    return "\n".join([*lines, *(f"PartitionName={name} Nodes={nodes}" for name, nodes in partitions.items()), ""])


class Readings:
    """`Readings` sends a step a minute, from `ago` minutes back. `spell` turns Slurm's name for a node into its own."""

    def __init__(self, live, ago, spell="{}.cluster.example".format, nodes=NODES):
        self._nodes = nodes
        self._live, self._random, self.spell = live, np.random.default_rng(1), spell
        self._time = (now_ms() // 60_000 - ago) * 60_000
        self.silent, self.changed = set(), {}

    def stop_fans(self, *nodes):
        self.changed |= {node: {"fan2_rpm": 0} for node in nodes}
        return self

    def send(self, minutes):
        """Send a step for each of these minutes. Once they reach the present, the steps run ahead of the clock."""
        rows, healthy = [], {"cpu1_temp": 55, "inlet_temp": 20, "fan1_rpm": 9000, "fan2_rpm": 9000, "power": 300}
        for _ in range(minutes):
            self._time += 60_000
            rows.append(
                [
                    {"time": format_time(self._time), "node": self.spell(node)}
                    | {name: round(value * self._random.normal(1, 0.01), 1) for name, value in healthy.items()}
                    | self.changed.get(node, {})
                    for node in self._nodes
                    if node not in self.silent
                ]
            )
        self._live.feed(rows)
        return self
