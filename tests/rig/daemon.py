"""This module runs Oddwatch's commands and its daemon as a user would, and holds pieces of config for the tests."""

import json
import os
import threading
from contextlib import contextmanager, suppress

import httpx
from prometheus_client.parser import text_string_to_metric_families
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.rig import forking
from tests.rig.fork_server import PATCH_VARIABLE
from tests.rig.forking import ODDWATCH as ODDWATCH
from tests.rig.programs import Program, eventually

FLEET = '[[stream]]\nname = "cluster"\nkind = "fleet"\nstep = "5m"\ngrace = 0.3\n'
FLIGHTS = '[[stream]]\nname = "flights"\nkind = "records"\npreset = "flights"\ngrace = 0.3\n'


def oddwatch(*arguments, status=0, **options):
    """Run a command and return its result. The exit status must be `status`, unless that is None."""
    result = forking.run([ODDWATCH, *arguments], **options)
    assert status in (result.returncode, None), result.stderr
    assert "Traceback" not in str(result.stderr)
    return result


def patched(folder, code, *, after_imports=False):
    """Return the environment variables that make Python run `code` as it starts, before any other import.

    That needs a real start, which takes seconds. Pass `after_imports` if the code also works once Oddwatch is imported,
    as when it replaces a method or a constant that only its own module reads; the process can then be a fork.
    """
    script = folder / "sitecustomize.py"
    script.write_text(code)
    env = {"PYTHONPATH": os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])}
    return env | {PATCH_VARIABLE: str(script)} if after_imports else env


def hiding(*modules):
    """Return code for `patched` that makes every import of these modules fail, and fails if one is already imported."""
    return (
        f"import sys\nassert sys.modules.keys().isdisjoint({modules})\nsys.modules.update(dict.fromkeys({modules}))\n"
    )


def hanging(folder, method="fleet.scorer.FleetScorer.score"):
    """Return the variables that make a method wait while the daemon's folder holds a file named `hang`.

    The waiting method creates a file named `hanging`.
    """
    module, owner, name = method.rsplit(".", 2)
    code = f"""
import os, time
from oddwatch.{module} import {owner}
def hang(*arguments, plain={owner}.{name}):
    while os.path.exists("hang"):
        open("hanging", "w").close()
        time.sleep(0.05)
    return plain(*arguments)
{owner}.{name} = hang
"""
    return patched(folder, code, after_imports=True)


def score(*arguments):
    """Return the lines that `oddwatch score --format jsonl` prints, parsed."""
    return [json.loads(line) for line in oddwatch("score", *arguments, "--format", "jsonl").stdout.splitlines()]


def mqtt(broker, extra='topics = ["hpc/#"]'):
    return f'[[stream.collector]]\ntype = "mqtt"\nurl = "{broker.url}"\n{extra}\n'


def webhook(receiver, extra=""):
    return f'[[notifier]]\ntype = "webhook"\nurl = "{receiver.url}/hook"\n{extra}\n'


class Oddwatch(Program):
    """`Oddwatch` is a daemon process on a free port, with a client for its API.

    `server` holds further lines of `[server]`, and `command` replaces `oddwatch run`.
    """

    def __init__(self, folder, config, server="", env=None, token=None, verify=None, command=None):
        super().__init__(folder, env=os.environ | (env or {}))
        self.config = folder / "oddwatch.toml"
        self.command = (
            [*command, "--listen", f"127.0.0.1:{self.port}"] if command else [ODDWATCH, "run", "-c", self.config]
        )
        self.configure(config, server)
        self.url = self.url.replace("http", "https") if verify else self.url
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=60, verify=verify or False)

    def configure(self, config, server=""):
        self.config.write_text(f'[server]\nlisten = "127.0.0.1:{self.port}"\nstate_dir = "state"\n{server}\n{config}')

    def is_up(self):
        with suppress(httpx.TransportError):
            return self.http.get("/-/ready").is_success

    def get(self, path, **parameters):
        return self.http.get(f"/api/v1/{path}", params=parameters).raise_for_status().json()

    def status(self, stream="cluster"):
        return self.get(f"streams/{stream}")

    def wait_for_steps(self, count, stream="cluster"):
        eventually(lambda: self.status(stream)["steps"] >= count)

    def wait_connected(self, stream="cluster"):
        eventually(lambda: all(one["state"] == "connected" for one in self.status(stream)["collectors"]))

    def ingest(self, body, stream="cluster", **parameters):
        content = body if isinstance(body, bytes | str) else json.dumps(body)
        return self.http.post(f"/api/v1/streams/{stream}/ingest", content=content, params=parameters)

    def feed(self, steps):
        """Send lists of rows, and wait until each has become a step."""
        before = self.status()["steps"]
        for rows in steps:
            self.ingest(rows).raise_for_status()
        self.wait_for_steps(before + len(steps))

    def latest(self, stream="cluster"):
        """Return the last frame's readings by node and sensor, or an empty dict before the first frame."""
        reply = self.http.get(f"/api/v1/streams/{stream}/frame")
        frame = reply.json() if reply.is_success else {"names": [], "values": [], "sensors": []}
        sensors = [sensor["name"] for sensor in frame["sensors"]]
        rows = zip(frame["names"], frame["values"], strict=True)
        return {node: {s: v for s, v in zip(sensors, row, strict=True) if v is not None} for node, row in rows}

    def metric(self, name, **labels):
        """Return the sum of the metric's samples that have these labels."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples if sample.name == name)
        return sum(sample.value for sample in samples if sample.labels.items() >= labels.items())

    def socket(self, stream="cluster", query="", **options):
        return connect(
            f"{self.url.replace('http', 'ws')}/api/v1/streams/{stream}/live{query}", max_size=None, **options
        )

    @contextmanager
    def listening(self, stream="cluster"):
        """Yield a list that fills with the websocket's messages."""
        with self.socket(stream) as socket:
            messages = [json.loads(socket.recv())]

            def read():
                with suppress(ConnectionClosed):
                    for text in socket:
                        messages.append(json.loads(text))

            threading.Thread(target=read, daemon=True).start()
            yield messages


def alerts_in(messages):
    """Return the alert events among a websocket's messages."""
    return [{k: v for k, v in message.items() if k != "type"} for message in messages if message["type"] == "alert"]
