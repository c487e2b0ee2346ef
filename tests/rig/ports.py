"""This module picks the loopback ports that the tests' programs listen on.

A program binds its port some time after the test has picked it. A port that the kernel had chosen could be handed
out again meanwhile, to another worker or to an outgoing connection. So these ports come from below the kernel's
ephemeral range, and each worker of pytest-xdist has a share of its own.
"""

import itertools
import os
import random
import socket
from contextlib import suppress

PORTS = range(23_000, 30_000)
"""These lie above the ports of Ray's workers, and below those of Kubernetes and Linux's ephemeral ones."""


class PortPicker:
    """`PortPicker` hands out one worker's share of `PORTS`, each in turn. Threads may share it."""

    def __init__(self, worker, workers):
        self._ports = list(PORTS[worker % workers :: workers])
        # The order is random, so that two runs on one machine do not ask for the same ports at the same time.
        random.Random().shuffle(self._ports)
        self._turns = itertools.cycle(self._ports)

    def pick(self):
        """Return the next port that nothing is bound to."""
        for port in itertools.islice(self._turns, len(self._ports)):
            with socket.socket() as probe, suppress(OSError):
                probe.bind(("127.0.0.1", port))
                return port
        raise OSError(f"no port from {PORTS[0]} to {PORTS[-1]} is free on 127.0.0.1")


free_port = PortPicker(
    worker=int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")),
    workers=int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")),
).pick
