import os
import socket
import threading
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.rig.daemon import Oddwatch
from tests.rig.programs import Mosquitto
from tests.rig.web import WebServer

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _kernels():
    """Compile once, so that each daemon that a test starts finds a warm cache."""
    from oddwatch.config.root import Config
    from oddwatch.jit.precompile import precompile
    from oddwatch.jit.workloads import SAMPLES

    collectors = [{"type": "mqtt", "url": "mqtt://127.0.0.1", "topics": [name], "format": name} for name in SAMPLES]
    streams = [{"name": "fleet", "collector": collectors}, {"name": "flights", "preset": "flights"}]
    precompile(*Config.model_validate({"stream": streams}).stream)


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
