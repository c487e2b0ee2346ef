"""This module runs Kafka and NATS collectors, in a daemon or alone, and makes the certificates that they may need."""

import json
import ssl
import threading
import tomllib
from contextlib import contextmanager

import trustme

from oddwatch_collectors.registry import COLLECTORS
from oddwatch_collectors.tap import Tap
from tests.rig.collecting import collecting
from tests.rig.daemon import oddwatch
from tests.rig.programs import eventually

START = 1_700_000_100


def bus(server, topics, **keys):
    """Return the config of a collector that reads the topics from the server."""
    keys = {"type": server.url.partition(":")[0].replace("kafkas", "kafka"), "url": server.url, "topics": topics} | keys
    return "[[stream.collector]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def tapping(kind, url, topics, sink=None, **keys):
    """Return a context that runs a collector into a `Tap`, and gives the tap."""
    return collecting(COLLECTORS[kind](type=kind, url=url, topics=topics, **keys), sink or Tap())


def payloads(tap):
    return [message.payload.decode() for messages in list(tap.messages.values()) for message in messages]


@contextmanager
def repeating(action):
    """Call the action every 50 ms on a thread, for the length of the `with`."""
    done = threading.Event()

    def repeat():
        while not done.wait(0.05):
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def tapped(url):
    """Run `oddwatch tap` until it finds a node. Return the collector's table that it prints, and all of its output."""

    def attempt():
        printed = oddwatch("tap", url, "--for", "1s", status=None).stdout
        return "nodes, such as" in printed and printed

    printed = eventually(attempt)
    (collector,) = tomllib.loads(printed)["stream"][0]["collector"]
    return collector, printed


def temperature(step):
    """Return a reading that tells the step from its neighbours."""
    return 40 + step % 30


def row(node, step):
    return json.dumps({"time": START + 300 * step, "node": f"n{node}", "temp": temperature(step)})


def stored(live):
    """Return, for each stored step, the values of its only sensor."""
    frames = (live.get("streams/cluster/frame", time=at) for at in live.get("streams/cluster/times"))
    return [[own[0] for own in frame["values"] if own[0] is not None] for frame in frames]


class Certificates:
    """`Certificates` writes an authority, and a file with the key and chain for a loopback server and for a client."""

    def __init__(self, folder):
        self.ca, self.server, self.client = (folder / f"{name}.pem" for name in ("ca", "server", "client"))
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(self.server)
        authority.issue_cert("oddwatch.example").private_key_and_cert_chain_pem.write_to_path(self.client)

    def context(self, *, server):
        """Return a TLS context for the server or the client, which demands the other side's certificate."""
        context = ssl.create_default_context(
            ssl.Purpose.CLIENT_AUTH if server else ssl.Purpose.SERVER_AUTH, cafile=self.ca
        )
        context.load_cert_chain(self.server if server else self.client)
        context.verify_mode = ssl.CERT_REQUIRED
        return context
