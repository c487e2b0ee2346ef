"""How far a start has got, for the probes, the page, systemd and the log."""

import logging
from collections.abc import Callable

from oddwatch.config.server import Server
from oddwatch.runtime import systemd

log = logging.getLogger("oddwatch")

_SLOW = "compiling", "upgrading"
_PATIENCE_SECONDS = 600
"""systemd is asked for so long at each advance, so that it ends a start that hangs but not one that is slow."""


class StartupCancelled(Exception):
    """The daemon was told to stop before it was ready."""


class Startup:
    """Stands in for the daemon until that is ready. `tell` may be called from any thread."""

    def __init__(self, server: Server, on_advance: Callable[[str], None]) -> None:
        self.server, self.tokens = server, server.tokens.by_scope()
        self.doing = "opening the socket"
        self.abandoned = False
        self._on_advance = on_advance

    @property
    def unready(self) -> str:
        return f"the daemon is starting: {self.doing}"

    def tell(self, doing: str) -> None:
        """Anyone may read this, so it names no stream and no file."""
        if self.abandoned:
            raise StartupCancelled
        if doing != self.doing:
            self.doing = doing
            # The other stages are short, and a start that fails in one should say nothing but why.
            log.log(logging.INFO if doing.startswith(_SLOW) else logging.DEBUG, "starting: %s", doing)
            systemd.notify(f"STATUS=Starting: {doing}", f"EXTEND_TIMEOUT_USEC={_PATIENCE_SECONDS * 10**6}")
            self._on_advance(doing)
