"""`oddwatch demo` runs the daemon and its dashboard with no config file, on simulated streams or on recordings."""

import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from oddwatch.cli import file_arguments as flags
from oddwatch.cli.compile_progress import explaining
from oddwatch.cli.console import exit_now, note, progress, warn
from oddwatch_collectors.errors import InputError

if TYPE_CHECKING:
    from oddwatch.config.any_stream import AnyStream
    from oddwatch.config_file.root import Config
    from oddwatch_collectors.files.options import FileOptions


_DEMO_ADDRESS = "127.0.0.1:9750"
_STALL_STEPS = 3
_STALL_SLACK_S = 60
"""A replay counts as stalled after this many steps at its speed, plus some slack for a slow machine."""


def demo(
    context: typer.Context,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="Replay these recordings.", readable=False)
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help=f"Listen here.  [default: {_DEMO_ADDRESS}, or a free port]")
    ] = None,
    speed: Annotated[str, typer.Option(metavar="N|max", help="Play at this multiple of the recorded speed.")] = "max",
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the state here, not just for this run.")
    ] = None,
    aircraft: flags.Aircraft = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    timezone: flags.Timezone = None,
    time_column: flags.TimeColumn = None,
    entity_column: flags.EntityColumn = None,
    max_unpacked: flags.MaxUnpacked = None,
) -> None:
    """Run the daemon and its dashboard on simulated streams, or on recorded files. No broker is needed."""
    from oddwatch import process
    from oddwatch.config.server import Server

    factor = flags.parse_speed(speed)

    def configure(show_progress: Callable[[str], None]) -> "Config":
        from oddwatch.config_file.root import Config

        options, kinds = flags.file_options(context.params), defaultdict(list)
        if files:
            show_progress("reading the files")
        for path in flags.tables(files or [], options):
            kinds[flags.holds_flights(path, options)].append(path)
        streams = [_replayed(alike, options, factor, aircraft, show_progress) for alike in kinds.values()]
        return Config(server=server, stream=streams or _simulated())

    with tempfile.TemporaryDirectory(prefix="oddwatch-", ignore_cleanup_errors=True) as scratch:
        server = flags.from_flags(Server, {"listen": listen, "state_dir": state_dir or scratch, "log_level": "warning"})
        try:
            listener = process.listen(server.listen)
        except InputError as error:
            if listen:
                raise
            warn(f"{error}; using a free port")
            listener = process.listen("127.0.0.1:0")
        print(f"The dashboard is at {server.address(listener.getsockname()[1])}/ (Ctrl-C stops it)", flush=True)
        process.launch(server, configure, listener, on_advance=explaining(note), on_ready=lambda _: note("Ready."))
    exit_now()


def _simulated() -> list["AnyStream"]:
    """Return the settings of the demo's simulated cluster and simulated flights."""
    from oddwatch.config_file.root import Config

    cluster = {"name": "cluster", "step": "2m", "slurm": {}, "collector": [{"type": "simulator"}]}
    flights = {"name": "flights", "preset": "flights", "collector": [{"type": "simulator", "interval": 4}]}
    return Config.model_validate({"stream": [cluster, flights]}).stream


def _replayed(
    paths: list[Path],
    options: "FileOptions",
    factor: float | None,
    aircraft: Path | None,
    show_progress: Callable[[str], None],
) -> "AnyStream":
    """Read the files, and return the settings of a stream that replays them."""
    from oddwatch.kinds import kind_of
    from oddwatch_collectors.transports.replay import ReplayCollector

    stream = flags.stream_for(paths, options, None, None, aircraft)
    with progress() as show:

        def count_read(count: int) -> None:
            show(f"read {count:,} values")
            show_progress(f"reading the files, {count:,} values so far")

        recording = kind_of(stream, count_read).open(paths, options, warn)
    # The collector is not validated, since what came out of a pipe or an archive is not on disk.
    collector = ReplayCollector.model_construct(type="file", paths=paths, speed=factor or "max", **dict(options))
    collector.preload(recording)
    stall_after = _STALL_STEPS * recording.interval / (factor or 1) + _STALL_SLACK_S
    return stream.model_copy(update={"collector": [collector], "stall_after": stall_after})
