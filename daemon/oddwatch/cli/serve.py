"""The commands that run the daemon, or look after its config and store."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from oddwatch.cli import file_arguments as flags
from oddwatch.cli.compile_progress import explaining
from oddwatch.cli.console import fail, leave, note, progress, warn
from oddwatch_collectors.errors import InputError

if TYPE_CHECKING:
    from oddwatch.config.any_stream import AnyStream
    from oddwatch.config_file.root import Config
    from oddwatch_collectors.files.options import FileOptions

_DEMO_ADDRESS = "127.0.0.1:9750"


def run(config: flags.ConfigFile) -> None:
    """Run the daemon. SIGHUP reloads the config, and SIGTERM stops it."""
    from oddwatch.config_file.loader import load_config

    settings = load_config(config)
    from oddwatch.model.errors import TransientError
    from oddwatch.process import listen, serve

    try:
        serve(settings, listen(settings.server.listen), lambda: load_config(config))
    except TransientError as error:
        fail(str(error))
        # Status 2 tells systemd not to try again.
        raise typer.Exit(os.EX_TEMPFAIL) from None
    leave()


def check(config: flags.ConfigFile) -> None:
    """Validate a config file, and list every error with its key."""
    from oddwatch.config_file.loader import load_config
    from oddwatch.kinds import kind_of
    from oddwatch.ray.cluster import require_ray
    from oddwatch.store.database import require_sqlite

    settings = load_config(config)
    require_sqlite()
    if settings.ray:
        require_ray()
    for stream in settings.stream:
        for collector in stream.collector:
            collector.prepare(kind_of(stream))
    streams = ", ".join(stream.name for stream in settings.stream)
    notifiers = ", ".join(notifier.title for notifier in settings.notifier) or "none"
    print(f"{config} is valid. Streams: {streams}. Notifiers: {notifiers}.")


def backup(
    target: Annotated[Path, typer.Argument(metavar="DIRECTORY", help="A new or empty directory.")],
    config: flags.ConfigFile,
) -> None:
    """Copy the store, also while the daemon runs. The copy serves as a state_dir."""
    from oddwatch.config_file.loader import load_state_dir
    from oddwatch.store.directory import back_up

    back_up(load_state_dir(config), target)
    print(f"Backed up to {target}.")


def restore(
    source: Annotated[Path, typer.Argument(metavar="DIRECTORY", help="From `oddwatch backup`.", readable=False)],
    config: flags.ConfigFile,
) -> None:
    """Put a backup in the place of the store, which is kept. Stop the daemon first."""
    from oddwatch.config_file.loader import load_state_dir
    from oddwatch.store.restore import restore

    kept = restore(source, folder := load_state_dir(config))
    print(f"Restored {source} to {folder}." + (f" The store that it replaces is kept in {kept}." if kept else ""))


def demo(
    context: typer.Context,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="Recordings to replay.", readable=False)
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help=f"[default: {_DEMO_ADDRESS}, or a free port]")
    ] = None,
    speed: Annotated[str, typer.Option(metavar="N|max", help="Times the speed of the recording.")] = "max",
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the state here, not just for this run.")
    ] = None,
    aircraft: flags.Aircraft = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    timezone: flags.Timezone = None,
    time_column: flags.Column = None,
    entity_column: flags.Column = None,
    max_unpacked: flags.MaxUnpacked = None,
) -> None:
    """Run the daemon and its dashboard on simulated streams, or on recorded files. No broker is needed."""
    from oddwatch import process
    from oddwatch.config.server import Server

    factor = flags.parse_speed(speed)

    def configure(tell: Callable[[str], None]) -> "Config":
        from oddwatch.config_file.root import Config

        options, kinds = flags.file_options(context.params), defaultdict(list)
        if files:
            tell("reading the files")
        for path in flags.tables(files or [], options):
            kinds[flags.holds_flights(path, options)].append(path)
        streams = [_replayed(alike, options, factor, aircraft, tell) for alike in kinds.values()]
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
    leave()


def _simulated() -> list["AnyStream"]:
    from oddwatch.config_file.root import Config

    cluster = {"name": "cluster", "step": "2m", "slurm": {}, "collector": [{"type": "simulator"}]}
    flights = {"name": "flights", "preset": "flights", "collector": [{"type": "simulator", "interval": 4}]}
    return Config.model_validate({"stream": [cluster, flights]}).stream


def _replayed(
    paths: list[Path], options: "FileOptions", factor: float | None, aircraft: Path | None, tell: Callable[[str], None]
) -> "AnyStream":
    from oddwatch.kinds import kind_of
    from oddwatch_collectors.transports.replay import ReplayCollector

    stream = flags.stream_for(paths, options, None, None, aircraft)
    with progress() as show:

        def count_read(count: int) -> None:
            show(f"read {count:,} values")
            tell(f"reading the files, {count:,} values so far")

        recording = kind_of(stream, count_read).open(paths, options, warn)
    # Not validated, since what came out of a pipe or an archive is not on disk.
    collector = ReplayCollector.model_construct(type="file", paths=paths, speed=factor or "max", **dict(options))
    collector.preload(recording)
    patience = 3 * recording.interval / (factor or 1) + 60
    return stream.model_copy(update={"collector": [collector], "stall_after": patience})
