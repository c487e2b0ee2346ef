"""The daemon as a process: its socket, its signals and its word to systemd."""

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
    from oddwatch.config.root import Config
    from oddwatch.runtime.daemon import Daemon

log = logging.getLogger("oddwatch")

_PASSING = {errno.EADDRINUSE, errno.EADDRNOTAVAIL, socket.EAI_AGAIN, socket.EAI_NONAME}
"""The port is busy, or the network is not up: the address is not yet assigned, or its name not yet known."""
_ABANDON_SECONDS = 1.5


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


def listen(address: str) -> socket.socket:
    host, port = split_address(address)
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024
        )
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        refusal = TransientError if error.errno in _PASSING else InputError
        raise refusal(f"cannot listen on {address}: {reason}") from None


def serve(
    config: Config,
    listener: socket.socket,
    reread: Callable[[], Config] | None = None,
    on_ready: Callable[[str], None] = lambda _: None,
) -> None:
    """Run until SIGTERM or SIGINT. Threads that hang on a dead peer may be left, so exit the process after."""
    launch(config.server, lambda _: config, listener, reread=reread, on_ready=on_ready)


def launch(
    server: Server,
    configure: Callable[[Callable[[str], None]], Config],
    listener: socket.socket,
    *,
    reread: Callable[[], Config] | None = None,
    on_advance: Callable[[str], None] = lambda _: None,
    on_ready: Callable[[str], None] = lambda _: None,
) -> None:
    """As `serve`, for a config that takes time to make. `configure` is given a function to say how far it is."""
    configure_logs(server.log_level, server.log_format)
    with ExitStack() as opened:
        process = _Process(Startup(server, on_advance), listener, opened)
        uvloop.new_event_loop().run_until_complete(process.run(configure, reread, on_ready))


class _Process:
    """The socket is served first. All that is slow, imports included, then happens in a thread behind it."""

    def __init__(self, startup: Startup, listener: socket.socket, opened: ExitStack) -> None:
        self._startup, self._listener, self._opened = startup, listener, opened
        self._requests = Counters("server")
        self._app = starting_app(startup, self._requests)
        self._daemon: Daemon | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)

    async def run(
        self,
        configure: Callable[[Callable[[str], None]], Config],
        reread: Callable[[], Config] | None,
        on_ready: Callable[[str], None],
    ) -> None:
        loop, stopping, hangup = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
        loop.add_signal_handler(signal.SIGTERM, stopping.set)
        loop.add_signal_handler(signal.SIGINT, stopping.set)
        loop.add_signal_handler(signal.SIGHUP, hangup.set if reread else stopping.set)
        server = _web_server(self, self._startup.server)
        serving, starting = (
            asyncio.create_task(server.serve([self._listener])),
            loop.create_task(self._start(configure)),
        )

        async def live() -> None:
            daemon = await asyncio.shield(starting)
            log.info("ready on %s", daemon.address)
            systemd.notify("READY=1", f"STATUS=Serving {daemon.address}")
            on_ready(daemon.address)
            await asyncio.gather(_feed_watchdog(daemon), *([_reload_on(hangup, daemon, reread)] if reread else []))
            await stopping.wait()

        living = asyncio.create_task(live())
        await asyncio.wait([living, serving, asyncio.create_task(stopping.wait())], return_when=asyncio.FIRST_COMPLETED)
        systemd.notify("STOPPING=1")
        failed = living.done() and living.exception()
        living.cancel()
        server.should_exit = self._startup.abandoned = True
        # A start gives up at its next word of progress, and first ends its children.
        with suppress(Exception):
            await asyncio.wait_for(starting, _ABANDON_SECONDS)
        await asyncio.gather(serving, *([self._daemon.stop()] if self._daemon else []))
        if failed:
            raise failed
        log.info("stopped")

    async def _start(self, configure: Callable[[Callable[[str], None]], Config]) -> Daemon:
        tell = self._startup.tell
        tell("loading the program")
        config = await asyncio.to_thread(configure, tell)
        # With the API comes all the rest, so the imports below cost nothing.
        await asyncio.to_thread(import_module, "oddwatch.api.app")
        from oddwatch.api.app import make_app
        from oddwatch.runtime.daemon import Daemon
        from oddwatch.store.directory import Store

        tell("opening the store")
        store = await asyncio.to_thread(Store, config.server.state_dir, lambda: tell("upgrading the store"))
        self._opened.callback(store.close)
        daemon = self._daemon = Daemon(config, store, config.server.address(self._listener.getsockname()[1]))
        app = await asyncio.to_thread(make_app, daemon, self._requests)
        await daemon.start(tell)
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
    """Only while every stream's scoring loop comes round, so that a hung one gets the daemon restarted."""
    while seconds := systemd.watchdog_seconds():
        if stuck := daemon.stuck(max(seconds / 2, 2)):
            log.error("scoring of %s makes no progress", ", ".join(stuck))
        else:
            systemd.notify("WATCHDOG=1")
        await asyncio.sleep(seconds / 4)


async def _reload_on(hangup: asyncio.Event, daemon: Daemon, reread: Callable[[], Config]) -> None:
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
