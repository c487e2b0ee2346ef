"""This module starts `oddwatch` in a few milliseconds, as a fork of `tests/rig/fork_server.py`.

A fork is a process of its own, with its own pid, signals, folder, environment and exit status. `popen` really executes
the command wherever a fork would differ, and always outside pytest, so that the benchmarks measure real processes.
"""

import io
import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.rig import fork_server
from tests.rig.needs import skip_if_quick

ODDWATCH = Path(sys.executable).with_name("oddwatch")
_READ_AT_START = ("PYTHON", "NUMBA_", "OPENBLAS_", "LANG", "LC_", "LD_", "TMPDIR")
"""Variables with these prefixes take effect only as Python starts or as it imports a library."""

_server = None


def popen(command, *, cwd=None, env=None, stdin=None, stdout, stderr):
    """Start a command with these open files as its streams, and return a handle like `subprocess.Popen`'s."""
    skip_if_quick()
    command = list(map(str, command))
    if not can_fork(command, env):
        return subprocess.Popen(command, cwd=cwd, env=env, stdin=stdin, stdout=stdout, stderr=stderr)
    with Path(os.devnull).open() as nothing:
        return _server.fork(command, cwd, os.environ if env is None else env, [stdin or nothing, stdout, stderr])


def can_fork(command, env):
    """Return whether a fork of the server would behave as the command does when it is really executed."""
    if _server is None or str(command[0]) != str(ODDWATCH):
        return False
    wanted, present = _start_variables(os.environ if env is None else env), _start_variables(_server.env)
    if env and fork_server.PATCH_VARIABLE in env:
        wanted.pop("PYTHONPATH", None)
        present.pop("PYTHONPATH", None)
    return wanted == present


def _start_variables(env):
    return {name: value for name, value in env.items() if name.startswith(_READ_AT_START)}


@contextmanager
def forks_allowed():
    """Let `popen` fork within this context. The server starts when the first fork is needed."""
    global _server
    with ExitStack() as cleanup:
        _server = _ServerHandle(cleanup)
        try:
            yield
        finally:
            _server = None


class _ServerHandle:
    def __init__(self, cleanup):
        self.env = dict(os.environ)
        self._cleanup, self._requests, self._lock = cleanup, None, threading.Lock()

    def fork(self, argv, cwd, env, streams):
        request = {"argv": argv, "cwd": str(Path(cwd or ".").absolute()), "env": {k: str(v) for k, v in env.items()}}
        reports, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with self._lock, theirs, Path("/proc/thread-self/ns/net").open() as network:
            if self._requests is None:
                self._start()
            descriptors = [file.fileno() for file in (theirs, network, *streams)]
            socket.send_fds(self._requests, [json.dumps(request).encode()], descriptors)
        return Fork(argv, reports)

    def _start(self):
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", fork_server.__file__, str(theirs.fileno())],
                env=self.env,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
            )
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.kill)
        self._cleanup.callback(self._requests.close)


class Fork:
    """`Fork` offers the part of `subprocess.Popen` that the tests use, for a process that the server forked."""

    def __init__(self, args, reports):
        self.args, self.returncode, self._reports = args, None, reports
        pid = reports.recv(32)
        assert pid, "the fork server has ended; its traceback is in the standard error of the first test that used it"
        self.pid = int(pid)

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            poller = select.poll()
            poller.register(self._reports, select.POLLIN)
            if not poller.poll(None if timeout is None else timeout * 1000):
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._reports:
                # A process is killed when its supervisor ends, and then no status is reported.
                self.returncode = int(self._reports.recv(32) or -signal.SIGKILL)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run(command, *, cwd=None, env=None, input=None, timeout=None, **options):
    """Run a command to its end as `subprocess.run` does. The output is text, unless `input` gives bytes to read."""
    skip_if_quick()
    command = list(map(str, command))
    text = input is None
    if options or not can_fork(command, env):
        options |= {"cwd": cwd, "env": env, "input": input, "timeout": timeout}
        return subprocess.run(command, capture_output=True, text=text, **options)
    (stdin, feed), (out, stdout), (err, stderr) = _pipe(), _pipe(), _pipe()
    with stdin, stdout, stderr:
        process = popen(command, cwd=cwd, env=env, stdin=stdin, stdout=stdout, stderr=stderr)
    with ThreadPoolExecutor(3) as threads:
        threads.submit(_write_all, feed, input or b"")
        outputs = [threads.submit(_read_all, pipe, text) for pipe in (out, err)]
        try:
            process.wait(timeout)
        finally:
            process.kill()
    return subprocess.CompletedProcess(command, process.returncode, *(output.result() for output in outputs))


def _pipe():
    reading, writing = os.pipe()
    return os.fdopen(reading, "rb"), os.fdopen(writing, "wb")


def _write_all(pipe, data):
    with suppress(BrokenPipeError), pipe:
        pipe.write(data)


def _read_all(pipe, text):
    with io.TextIOWrapper(pipe) if text else pipe as stream:
        return stream.read()
