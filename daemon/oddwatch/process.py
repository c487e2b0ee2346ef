"""This module runs the daemon as a process: it opens the socket, serves HTTP, handles signals and reports to systemd.

`oddwatch run` calls `listen` and `serve`. This module imports little, so the socket answers while the rest loads.
"""

from __future__ import annotations

import asyncio
import errno
import logging
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING

import uvicorn
import uvloop
from starlette.types import ASGIApp, Receive, Scope, Send

from oddwatch.api.startup_app import starting_app
from oddwatch.config.server import Server, split_address
from oddwatch.model.errors import TransientError
from oddwatch.runtime import systemd
from oddwatch.runtime.logs import configure_logs
from oddwatch.runtime.startup import Startup
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.errors import InputError

if TYPE_CHECKING:
    from oddwatch.config_file.root import Config
    from oddwatch.runtime.daemon import Daemon

log = logging.getLogger("oddwatch")

_TRANSIENT_ERRNOS = {errno.EADDRINUSE, errno.EADDRNOTAVAIL, socket.EAI_AGAIN, socket.EAI_NONAME}
"""A later try may succeed after these errors: the port is busy, or the address or its name is not yet there."""
_CANCEL_TIMEOUT_S = 1.5
"""A stop waits this long for an unfinished start to give up."""
_MIN_STUCK_S = 2
"""However short the watchdog's interval, a stream is not stuck before this. An idle loop turns once a second."""

Configure = Callable[[Callable[[str], None]], "Config"]
"""This function makes the config, and may report its progress to the function that it is given."""


class _Server(uvicorn.Server):
    """This server leaves signals to the daemon. uvicorn does not document the method, so its version is bounded."""

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


def listen(address: str) -> socket.socket:
    """Open a listening socket on `host:port`. Raise TransientError if a later try may succeed, or else InputError."""
    host, port = split_address(address)
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024
        )
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        refusal = TransientError if error.errno in _TRANSIENT_ERRNOS else InputError
        raise refusal(f"cannot listen on {address}: {reason}") from None


def serve(
    config: Config,
    listener: socket.socket,
    reread: Callable[[], Config] | None = None,
    on_ready: Callable[[str], None] = lambda _: None,
) -> None:
    """Run the daemon until SIGTERM or SIGINT. SIGHUP reloads the config from `reread`, or without that also stops.

    `on_ready` is given the daemon's URL. Threads that hang on a dead peer may be left, so exit the process afterwards.
    """
    launch(config.server, lambda _: config, listener, reread=reread, on_ready=on_ready)


def launch(
    server: Server,
    configure: Configure,
    listener: socket.socket,
    *,
    reread: Callable[[], Config] | None = None,
    on_advance: Callable[[str], None] = lambda _: None,
    on_ready: Callable[[str], None] = lambda _: None,
) -> None:
    """Do as `serve` does, for a config that takes time to make. `on_advance` is given each stage of the start."""
    configure_logs(server.log_level, server.log_format)
    with ExitStack() as opened:
        process = _Process(Startup(server, on_advance), listener, opened)
        uvloop.new_event_loop().run_until_complete(process.run(configure, reread, on_ready))


class _Process:
    """`_Process` is the ASGI app. It serves a small app while threads do the slow imports and start the daemon."""

    def __init__(self, startup: Startup, listener: socket.socket, opened: ExitStack) -> None:
        self._startup, self._listener, self._opened = startup, listener, opened
        self._requests = Counters("server")
        self._app = starting_app(startup, self._requests)
        self._daemon: Daemon | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)

    async def run(
        self, configure: Configure, reread: Callable[[], Config] | None, on_ready: Callable[[str], None]
    ) -> None:
        """Serve and start the daemon, and stop both at a signal or a failure, which is then raised."""
        loop = asyncio.get_running_loop()
        stopping, hangup = asyncio.Event(), asyncio.Event()
        loop.add_signal_handler(signal.SIGTERM, stopping.set)
        loop.add_signal_handler(signal.SIGINT, stopping.set)
        loop.add_signal_handler(signal.SIGHUP, hangup.set if reread else stopping.set)
        server = _web_server(self, self._startup.server)
        serving = asyncio.create_task(server.serve([self._listener]))
        starting = asyncio.create_task(self._start(configure))

        async def supervise() -> None:
            daemon = await asyncio.shield(starting)
            log.info("ready on %s", daemon.address)
            systemd.notify("READY=1", f"STATUS=Serving {daemon.address}")
            on_ready(daemon.address)
            loops = [_feed_watchdog(daemon)]
            if reread:
                loops.append(_reload_on(hangup, daemon, reread))
            await asyncio.gather(*loops)
            await stopping.wait()

        supervising = asyncio.create_task(supervise())
        signalled = asyncio.create_task(stopping.wait())
        await asyncio.wait([supervising, serving, signalled], return_when=asyncio.FIRST_COMPLETED)
        systemd.notify("STOPPING=1")
        failure = supervising.exception() if supervising.done() else None
        supervising.cancel()
        server.should_exit = True
        # A start gives up when it next reports its progress, and first ends its child processes.
        self._startup.cancelled = True
        with suppress(Exception):
            await asyncio.wait_for(starting, _CANCEL_TIMEOUT_S)
        if self._daemon:
            await asyncio.gather(serving, self._daemon.stop())
        else:
            await serving
        if failure:
            raise failure
        log.info("stopped")

    async def _start(self, configure: Configure) -> Daemon:
        progress = self._startup.report
        progress("loading the program")
        config = await asyncio.to_thread(configure, progress)
        # Importing the API imports all the rest, so the imports below cost nothing.
        await asyncio.to_thread(import_module, "oddwatch.api.app")
        from oddwatch.api.app import make_app
        from oddwatch.runtime.daemon import Daemon
        from oddwatch.store.directory import Store

        progress("opening the store")
        store = await asyncio.to_thread(Store, config.server.state_dir, lambda: progress("upgrading the store"))
        self._opened.callback(store.close)
        daemon = self._daemon = Daemon(config, store, config.server.address(self._listener.getsockname()[1]))
        app = await asyncio.to_thread(make_app, daemon, self._requests)
        await daemon.start(progress)
        self._app = app
        return daemon


def _web_server(app: ASGIApp, server: Server) -> uvicorn.Server:
    return _Server(
        uvicorn.Config(
            app,
            interface="asgi3",
            log_config=None,
            access_log=False,
            lifespan="off",
            server_header=False,
            proxy_headers=False,
            ws="websockets-sansio",
            ws_max_size=4096,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=1,
            ssl_certfile=server.tls_cert_file,
            ssl_keyfile=server.tls_key_file and str(server.tls_key_file),
        )
    )


async def _feed_watchdog(daemon: Daemon) -> None:
    """Feed systemd's watchdog only while every stream makes progress, so that a hung one gets the daemon restarted."""
    while seconds := systemd.watchdog_seconds():
        if stuck := daemon.stuck(max(seconds / 2, _MIN_STUCK_S)):
            log.error("scoring of %s makes no progress", ", ".join(stuck))
        else:
            systemd.notify("WATCHDOG=1")
        await asyncio.sleep(seconds / 4)


async def _reload_on(hangup: asyncio.Event, daemon: Daemon, reread: Callable[[], Config]) -> None:
    """Reload the config at each SIGHUP. If the new one is refused, the old one stays in force."""
    while await hangup.wait():
        hangup.clear()
        systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            await daemon.reload(await asyncio.to_thread(reread))
        except Exception as error:
            log.debug("the reload failed", exc_info=True)
            daemon.reload_error = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            log.error("the new configuration was refused, and the old one stays in force: %s", daemon.reload_error)
        else:
            daemon.reload_error = None
            configure_logs(daemon.config.server.log_level, daemon.config.server.log_format)
            log.info("reloaded the configuration")
        systemd.notify("READY=1")
