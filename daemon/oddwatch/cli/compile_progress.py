"""Say on standard error that a first run is waiting for its kernels."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from oddwatch.cli.console import note

if TYPE_CHECKING:
    from oddwatch.config.any_stream import AnyStream
    from oddwatch_collectors.collector import Steps


def explaining(tell: Callable[[str], None]) -> Callable[[str], None]:
    """`tell` keeps quiet for the first seconds, so the reason for the wait is given apart."""
    explained = False

    def explain(doing: str) -> None:
        nonlocal explained
        if doing.startswith("compiling"):
            if not explained:
                note("Compiling the kernels, which later runs will find ready.")
            explained = True
            tell(doing)

    return explain


def warm_for(
    stream: "AnyStream", recording: "Steps", tell: Callable[[str], None], *, frames: bool, records: bool
) -> None:
    from oddwatch.jit.precompile import precompile
    from oddwatch.jit.workloads import Use

    # A kernel that only some data needs is announced when that comes.
    log = logging.getLogger("oddwatch.kernels")
    log.setLevel(logging.INFO)
    log.addHandler(logging.StreamHandler())
    use = Use(frames=frames, records=records, updates=getattr(recording, "by_seen", False), served=False)
    precompile(stream, use=use, progress=explaining(tell))
