"""The arguments of the commands that read recordings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from oddwatch.cli.console import warn
from oddwatch_collectors.errors import InputError

if TYPE_CHECKING:
    from pydantic import BaseModel

    from oddwatch.config.any_stream import AnyStream
    from oddwatch_collectors.files.options import FileOptions

_Model = TypeVar("_Model", bound="BaseModel")

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Recordings, archives, folders or globs; - is standard input.", readable=False
    ),
]
ConfigFile = Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The config file.", readable=False)]
OptionalConfig = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE", help="Use a stream's settings.", readable=False)
]
StreamName = Annotated[str | None, typer.Option("--stream", metavar="NAME", help="Which of the config's streams.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The file's encoding, if it cannot be told.")]
Decimal = Annotated[str | None, typer.Option(metavar="point|comma", help="The decimal mark, if 1,234 is ambiguous.")]
DateOrder = Annotated[str | None, typer.Option(metavar="dmy|mdy", help="How to read 03/04/2019.")]
Timezone = Annotated[str | None, typer.Option(metavar="ZONE", help="Of times with no offset.  [default: UTC]")]
MaxUnpacked = Annotated[str | None, typer.Option(metavar="SIZE", help="What one archive may unpack to, such as 50GB.")]
Aircraft = Annotated[
    Path | None, typer.Option(metavar="FILE", help="For flights: a table of tailnum and year built.", readable=False)
]
Column = Annotated[str | None, typer.Option(metavar="NAME", help="If it is not found by itself.")]


def from_flags(model: type[_Model], flags: dict[str, Any], names: dict[str, str] | None = None) -> _Model:
    """Validate flags as the config's keys of the same names are. `names` has the flags that are spelled otherwise."""
    from pydantic import ValidationError

    from oddwatch.config_file.explain import explain

    given = {key: value for key, value in flags.items() if value is not None}
    try:
        return model.model_validate(given)
    except ValidationError as error:
        lines = []
        for line in explain(model, error, given):
            key, _, rest = line.partition(": ")
            flag = (names or {}).get(key := key.partition("[")[0], key).replace("_", "-")
            lines.append(f"{'' if flag.isupper() else '--'}{flag}: {rest}" if key in given else line)
        raise InputError("\n".join(lines)) from None


def file_options(flags: dict[str, Any]) -> "FileOptions":
    from oddwatch_collectors.files.options import FileOptions

    return from_flags(FileOptions, {name: flags.get(name) for name in FileOptions.model_fields})


def parse_speed(text: str) -> float | None:
    """None for `max`."""
    try:
        if text == "max" or 0 < float(text) < float("inf"):
            return None if text == "max" else float(text)
    except ValueError:
        pass
    raise InputError("--speed: must be a positive number, or max")


def tables(paths: list[Path], options: "FileOptions") -> list[Path]:
    """Unpacked once for all that follows. Of an archive or folder that has flights, only they are taken."""
    from oddwatch_collectors.files.discover import find_tables, has_times_filter
    from oddwatch_collectors.records.flight_columns import FLIGHTS_FILTER

    return find_tables(paths, options, warn, [FLIGHTS_FILTER, has_times_filter(options)])


def stream_for(
    paths: list[Path], options: "FileOptions", config: Path | None, name: str | None, aircraft: Path | None = None
) -> "AnyStream":
    """The settings to read and score these files with: a stream of the config, or the defaults for their header."""
    from oddwatch.config.fleet import FleetStream
    from oddwatch.config.records import RecordStream
    from oddwatch.config_file.loader import load_config

    kinds = {holds_flights(path, options) for path in paths}
    if len(kinds) > 1:
        raise InputError("some of the files hold flights and some do not; give them in separate runs")
    if config is None and kinds == {True}:
        return from_flags(
            RecordStream, {"name": name or "flights", "preset": "flights", "aircraft": aircraft}, {"name": "stream"}
        )
    if config is None:
        return from_flags(FleetStream, {"name": name or "cluster"}, {"name": "stream"})
    streams = load_config(config).stream
    chosen = [stream for stream in streams if name in (None, stream.name)]
    if len(chosen) > 1:
        chosen = [stream for stream in chosen if {bool(getattr(stream, "preset", None))} == kinds]
    if len(chosen) != 1:
        raise InputError(f"choose one of the streams in {config} with --stream: {', '.join(s.name for s in streams)}")
    return chosen[0]


def holds_flights(path: Path, options: "FileOptions") -> bool:
    from oddwatch_collectors.files.discover import open_sheet
    from oddwatch_collectors.records.flight_columns import is_flight_header

    return is_flight_header(open_sheet(path, options.encoding, lambda _: None, header_only=True).header)
