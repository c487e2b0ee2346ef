"""`Startup` tracks how far the daemon's start has got, for the readiness probe, the page, systemd and the log."""

import logging
from collections.abc import Callable

from oddwatch.config.server import Server
from oddwatch.runtime import systemd

log = logging.getLogger("oddwatch")

_SLOW_STAGES = "compiling", "upgrading"
_STAGE_TIMEOUT_S = 600
"""Each stage extends systemd's timeout by this much, so that systemd ends a start that hangs but not a slow one."""


class StartupCancelled(Exception):
    """The daemon was told to stop before it was ready."""


class Startup:
    """`Startup` answers the API in place of the daemon until the daemon is ready."""

    def __init__(self, server: Server, on_advance: Callable[[str], None]) -> None:
        self.server, self.tokens = server, server.tokens.by_scope()
        self.stage = "opening the socket"
        self.cancelled = False
        self._on_advance = on_advance

    @property
    def unready(self) -> str:
        """Return the sentence with which the API refuses a request for now."""
        return f"the daemon is starting: {self.stage}"

    def report(self, stage: str) -> None:
        """Publish the current stage, from any thread. Raise StartupCancelled if the daemon has been told to stop.

        Anyone may read the text without a token, so it must name no stream and no file.
        """
        if self.cancelled:
            raise StartupCancelled
        if stage != self.stage:
            self.stage = stage
            # The other stages are short, and a start that fails in one should say nothing but why.
            log.log(logging.INFO if stage.startswith(_SLOW_STAGES) else logging.DEBUG, "starting: %s", stage)
            systemd.notify(f"STATUS=Starting: {stage}", f"EXTEND_TIMEOUT_USEC={_STAGE_TIMEOUT_S * 10**6}")
            self._on_advance(stage)
