"""The connection to Ray, and its actors. Where they run, and starting them again, is left to Ray."""

import logging
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

from oddwatch import __version__
from oddwatch.config.fleet import FleetStream
from oddwatch.config.ray import RaySettings
from oddwatch.ray.actor import Shard, ShardCall, ShardError, ShardReply
from oddwatch.ray.pool import ShardPool
from oddwatch_collectors.extras import require

LEAST_CPU = 0.01
"""So little that what is left of a cluster has room for it. With none, Ray would place the work at random."""
_RETRY_SECONDS = 10
_LIVES = count(1)
_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Ray would print a stack at each SIGTERM, and take many minutes to give up on a head that is not there.
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
    "RAY_NUM_REDIS_GET_RETRIES": "1",
}


def require_ray() -> None:
    # Its import is slow, and reads settings from the environment that are not yet made.
    require("ray", load=False)


class Cluster:
    """Connects in the background, and tries until it has. A process can have only one."""

    def __init__(self, settings: RaySettings) -> None:
        require_ray()
        self.settings = settings
        self.ray: Any = None
        """The module, once connected."""
        self.problem = ""
        threading.Thread(target=self._keep, name="ray", daemon=True).start()

    def shards(self, stream: FleetStream, *, frames: bool = True, stored: bool = True) -> ShardPool:
        # Groups have no use for these, which hold secrets and whole recordings.
        bare = stream.model_copy(update={"collector": [], "slurm": None})
        return ShardPool(
            bare, [_Actor(self, bare, frames) for _ in range(self.settings.shards)], frames=frames, stored=stored
        )

    def close(self) -> None:
        """This also ends a Ray that was started here."""
        if ray := self.ray:
            self.ray = None
            ray.shutdown()

    def _keep(self) -> None:
        while True:
            try:
                self.ray, self.problem = self._connect(), ""
                break
            except Exception as error:
                self.problem = f"cannot reach Ray at {self.settings.address}: {brief(error)}"
                time.sleep(_RETRY_SECONDS)
        # Ray's processes die with the thread that started them.
        threading.Event().wait()

    def _connect(self) -> Any:
        address = self.settings.address
        address = os.environ.get("RAY_ADDRESS") or address if address == "auto" else address
        for name, value in _QUIET.items():
            os.environ.setdefault(name, value)
        # A call made while the daemon stops would otherwise start a Ray of its own, on every interface.
        os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"
        options: dict[str, Any] = {}
        if address == "local":
            # With clusters off, as they are on a laptop, all of Ray binds to loopback. The token keeps other users out.
            os.environ |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_AUTH_MODE": "token"}
            os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
            options = {"include_dashboard": False, "num_cpus": self.settings.shards}
        elif self.settings.head:
            socket.create_connection(self.settings.head, 5).close()
        import ray

        logging.getLogger("ray").setLevel(logging.CRITICAL)
        try:
            ray.init(address, configure_logging=False, log_to_driver=False, **options)
        except Exception:
            ray.shutdown()
            raise
        return ray


class _Actor:
    def __init__(self, cluster: Cluster, stream: FleetStream, frames: bool) -> None:
        self._cluster, self._stream, self._frames = cluster, stream, frames
        self._handle: Any = None
        self._preparing: Any = None
        self._life = 0
        self._failed_at = -float("inf")
        self.where = self.problem = ""

    def life(self) -> int | None:
        if (ray := self._cluster.ray) is None:
            self.where, self.problem = "", self._cluster.problem
            return None
        if self._handle is None and time.monotonic() - self._failed_at > _RETRY_SECONDS:
            make = ray.remote(num_cpus=LEAST_CPU, max_restarts=-1, scheduling_strategy="SPREAD")(Shard)
            self._handle = make.remote()
            self._prepare()
        if self._preparing is not None and ray.wait([self._preparing], timeout=0)[0]:
            try:
                self.where, self.problem = ray.get(self._preparing), ""
            except ray.exceptions.RayError as error:
                self.problem, self._failed_at = f"Ray cannot start an actor: {brief(error)}", time.monotonic()
                self.close()
            self._preparing = None
        return self._life if self.where else None

    def ask(self, calls: Mapping[int, Sequence[ShardCall]]) -> Callable[[float], ShardReply]:
        return partial(self._reply, self._cluster.ray, self._handle.run.remote(self._life, calls))

    def close(self) -> None:
        if self._handle is not None and (ray := self._cluster.ray):
            ray.kill(self._handle)
        self._handle, self.where = None, ""

    def _prepare(self) -> None:
        """Ray holds the call until the actor has started again."""
        self._life = next(_LIVES)
        prepare = self._handle.prepare.options(max_task_retries=-1)
        self._preparing = prepare.remote(self._life, self._stream, self._frames, __version__)

    def _reply(self, ray: Any, awaited: Any, seconds: float) -> ShardReply:
        try:
            reply: ShardReply = ray.get(awaited, timeout=max(seconds, 0.1))
        except ray.exceptions.RayError as error:
            silent = isinstance(error, ray.exceptions.GetTimeoutError)
            self.problem = f"its actor on {self.where} {'does not answer' if silent else f'failed: {brief(error)}'}"
            self.where = ""
            if silent:
                ray.kill(self._handle, no_restart=False)
            self._prepare()
            raise ShardError(self.problem) from None
        return reply


def brief(error: BaseException) -> str:
    """Ray's errors hold whole stacks and pages of advice."""
    cause = getattr(error, "cause", None) or error
    lines = str(getattr(cause, "strerror", None) or cause).strip().splitlines() or [type(error).__name__]
    return (lines[-1] if any("Traceback" in line or "  File " in line for line in lines) else lines[0])[:200]
