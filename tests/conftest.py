import os
import socket
import threading
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.rig.browser import one_browser
from tests.rig.daemon import Oddwatch
from tests.rig.fork_server import load_kernels
from tests.rig.forking import forks_allowed
from tests.rig.programs import Mosquitto
from tests.rig.web import WebServer

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _kernels():
    """Compile the kernels once, so that every process that a test starts finds them in the cache."""
    load_kernels()


@pytest.fixture(scope="session", autouse=True)
def _forks():
    with forks_allowed(), one_browser():
        yield


@pytest.fixture
def running():
    """Enters a context for the rest of the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def daemon(tmp_path, running):
    """Starts a daemon on a config that leaves out `listen` and `state_dir`."""
    return lambda config, name="daemon", **options: running(Oddwatch(tmp_path / name, config, **options))


@pytest.fixture
def broker(tmp_path, running):
    return running(Mosquitto(tmp_path / "broker"))


@pytest.fixture
def receiver(running):
    return running(WebServer())


@pytest.fixture
def systemd():
    """A notify socket, and the list that it fills."""
    name, heard = f"oddwatch-test-{os.urandom(6).hex()}", []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(f"\0{name}")

        def listen():
            while message := channel.recv(4096):
                heard.extend(message.decode().splitlines())

        threading.Thread(target=listen, daemon=True).start()
        yield {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}, heard
        channel.shutdown(socket.SHUT_RD)
