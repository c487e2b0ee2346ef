"""This module precompiles the kernels for a `score` run, and tells the user why a first run has to wait."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from oddwatch.cli.console import note

if TYPE_CHECKING:
    from oddwatch.config.any_stream import AnyStream
    from oddwatch_collectors.collector import Steps


def explaining(show_progress: Callable[[str], None]) -> Callable[[str], None]:
    """Return a progress function that passes on only compiling stages, and says once why they are needed."""
    explained = False

    def explain(stage: str) -> None:
        nonlocal explained
        if stage.startswith("compiling"):
            if not explained:
                note("Compiling the kernels, which later runs will find ready.")
            explained = True
            show_progress(stage)

    return explain


def precompile_for(
    stream: "AnyStream", recording: "Steps", show_progress: Callable[[str], None], *, frames: bool, records: bool
) -> None:
    """Compile the kernels that scoring this recording will need, unless they are in the cache."""
    from oddwatch.jit.precompile import precompile
    from oddwatch.jit.workloads import Use

    # A kernel that only some data needs is compiled later, and this logger then says so.
    log = logging.getLogger("oddwatch.kernels")
    log.setLevel(logging.INFO)
    log.addHandler(logging.StreamHandler())
    use = Use(frames=frames, records=records, updates=getattr(recording, "by_seen", False), served=False)
    precompile(stream, use=use, progress=explaining(show_progress))
