"""This program imports Oddwatch and loads its kernels once, and then forks an `oddwatch` process for each request.

A real start spends about four seconds on imports and kernels, and the tests start several hundred processes.
`tests.rig.forking` starts this program and sends the requests. The server never starts a thread, so a fork is safe.
"""

import atexit
import ctypes
import gc
import io
import json
import os
import pkgutil
import runpy
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from importlib import import_module

PATCH_VARIABLE = "ODDWATCH_TEST_PATCH"
"""This variable names a Python file that a forked process runs before its command."""
MAX_REQUEST_BYTES = 1 << 17
_PR_SET_PDEATHSIG = 1
_CLONE_NEWNET = 0x40000000
_LIBRARIES = [
    "httpcore",
    "anyio._backends._asyncio",
    "uvicorn.protocols.http.auto",
    "uvicorn.lifespan.off",
    "uvicorn.protocols.websockets.websockets_sansio_impl",
]
"""Oddwatch's libraries import these modules on first use."""


def load_kernels():
    """Load every kernel into this process, and first compile those that the cache lacks."""
    from oddwatch.config_file.root import Config
    from oddwatch.jit.precompile import precompile
    from oddwatch.jit.workloads import SAMPLES

    collectors = [{"type": "mqtt", "url": "mqtt://127.0.0.1", "topics": [name], "format": name} for name in SAMPLES]
    streams = [{"name": "fleet", "collector": collectors}, {"name": "flights", "preset": "flights"}]
    precompile(*Config.model_validate({"stream": streams}).stream)


def _preload():
    gc.set_threshold(50_000)
    for name in ("oddwatch.config_file.loader", "oddwatch.process", "oddwatch.api.app", *_LIBRARIES):
        import_module(name)
    for package in ("oddwatch.cli", "oddwatch.report"):
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
            import_module(module.name)
    load_kernels()
    # The collector would otherwise touch, and so copy, every page in every fork.
    gc.freeze()


def _serve(requests):
    """Fork a supervisor for each request, until the test process closes the socket."""
    while True:
        request, descriptors, _, _ = socket.recv_fds(requests, MAX_REQUEST_BYTES, 5)
        if not request:
            return
        if os.fork() == 0:
            try:
                requests.close()
                _supervise(json.loads(request), *descriptors)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(1)
        for descriptor in descriptors:
            os.close(descriptor)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


def _supervise(request, reports, network, *stdio):
    """Fork the command, and report first its pid and then its exit status."""
    _die_with_parent()
    pid = os.fork()
    if pid == 0:
        os.close(reports)
        _die_with_parent()
        _join_network(network)
        _redirect(stdio)
        os._exit(_run_command(**request))
    for descriptor in stdio:
        os.close(descriptor)
    os.write(reports, b"%d" % pid)
    os.write(reports, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))


def _die_with_parent():
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _join_network(namespace):
    """Move into the test's network namespace, as a child of the test would be. The Ray tests make their own."""
    elsewhere = os.fstat(namespace).st_ino != os.stat("/proc/self/ns/net").st_ino  # noqa: PTH116
    if elsewhere and ctypes.CDLL(None, use_errno=True).setns(namespace, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot join the test's network namespace")
    os.close(namespace)


def _redirect(stdio):
    """Replace the three standard streams, with the buffering that a new Python would give them."""
    for number, (name, descriptor) in enumerate(zip(("stdin", "stdout", "stderr"), stdio, strict=True)):
        os.dup2(descriptor, number)
        os.close(descriptor)
        old = getattr(sys, name)
        buffering = 0 if number and old.write_through else -1
        binary = open(number, "wb" if number else "rb", buffering, closefd=False)  # noqa: SIM115
        new = io.TextIOWrapper(binary, old.encoding, old.errors, "\n", old.line_buffering, old.write_through)
        setattr(sys, name, new)
        setattr(sys, f"__{name}__", new)


def _run_command(argv, cwd, env):
    """Run the command, shut down as the interpreter would, and return the exit status."""
    from oddwatch.cli import main

    status = 0
    try:
        os.chdir(cwd)
        os.environ.clear()
        os.environ.update(env)
        time.tzset()
        sys.argv = argv
        if PATCH_VARIABLE in env:
            runpy.run_path(env[PATCH_VARIABLE])
        main()
    except SystemExit as stop:
        status = stop.code or 0
        if not isinstance(status, int):
            print(status, file=sys.stderr)
            status = 1
    except BaseException:
        traceback.print_exc()
        status = 1
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    return status


if __name__ == "__main__":
    _preload()
    _serve(socket.socket(fileno=int(sys.argv[1])))
