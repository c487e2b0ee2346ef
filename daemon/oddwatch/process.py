"""The daemon as a process: its socket, its signals and its word to systemd."""

import asyncio
import errno
import logging
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import uvicorn
import uvloop

from oddwatch.api.app import make_app
from oddwatch.config.root import Config
from oddwatch.config.server import split_address
from oddwatch.runtime import systemd
from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.logs import configure_logs
from oddwatch.store.folder import Store
from oddwatch.terms.errors import PassingError
from oddwatch_collectors.errors import InputError

log = logging.getLogger("oddwatch")

_PASSING = {errno.EADDRINUSE, errno.EADDRNOTAVAIL, socket.EAI_AGAIN, socket.EAI_NONAME}
"""The port is busy, or the network is not up: the address is not yet assigned, or its name not yet known."""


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
        refusal = PassingError if error.errno in _PASSING else InputError
        raise refusal(f"cannot listen on {address}: {reason}") from None


def serve(
    config: Config,
    listener: socket.socket,
    reread: Callable[[], Config] | None = None,
    on_ready: Callable[[str], None] = lambda _: None,
) -> None:
    """Run until SIGTERM or SIGINT. Threads that hang on a dead peer may be left, so exit the process after."""
    configure_logs(config.server.log_level, config.server.log_format)
    with closing(Store(config.server.state_dir)) as store:
        uvloop.new_event_loop().run_until_complete(_serve(config, store, listener, reread, on_ready))


async def _serve(
    config: Config,
    store: Store,
    listener: socket.socket,
    reread: Callable[[], Config] | None,
    on_ready: Callable[[str], None],
) -> None:
    daemon = Daemon(config, store, config.server.address(listener.getsockname()[1]))
    loop, stopping, hangup = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, stopping.set)
    loop.add_signal_handler(signal.SIGINT, stopping.set)
    loop.add_signal_handler(signal.SIGHUP, hangup.set if reread else stopping.set)
    tls = config.server.tls_cert_file, config.server.tls_key_file
    server = _Server(
        uvicorn.Config(
            make_app(daemon),
            log_config=None,
            access_log=False,
            lifespan="off",
            server_header=False,
            proxy_headers=False,
            ws="websockets-sansio",
            ws_max_size=4096,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=1,
            ssl_certfile=tls[0],
            ssl_keyfile=tls[1] and str(tls[1]),
        )
    )
    serving = asyncio.create_task(server.serve([listener]))

    async def live() -> None:
        await daemon.start()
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
    server.should_exit = True
    await asyncio.gather(daemon.stop(), serving)
    if failed:
        raise failed
    log.info("stopped")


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
        except InputError as error:
            daemon.reload_error = str(error)
            log.error("the new configuration was refused, and the old one stays in force: %s", error)
        else:
            daemon.reload_error = None
            configure_logs(daemon.config.server.log_level, daemon.config.server.log_format)
            log.info("reloaded the configuration")
        systemd.notify("READY=1")
