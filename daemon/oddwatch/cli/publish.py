"""`oddwatch publish` replays recorded files into an MQTT broker, as if their nodes were reporting."""

import sys
from collections.abc import AsyncIterator
from contextlib import closing
from typing import Annotated

import typer

from oddwatch.cli import connection_arguments as login
from oddwatch.cli import file_arguments as flags
from oddwatch.cli.connection_arguments import broker_from
from oddwatch.cli.console import progress, warn


def publish(
    context: typer.Context,
    files: flags.Files,
    broker: login.BrokerUrl,
    topic: Annotated[
        str | None,
        typer.Option(help="Publish here; {node} gives each node its own.  [default: hpc/readings or flights/records]"),
    ] = None,
    speed: Annotated[str, typer.Option(metavar="N|max", help="Play at this multiple of the recorded speed.")] = "max",
    qos: Annotated[int, typer.Option(metavar="0|1", help="Publish with this quality of service.")] = 1,
    username: login.Username = None,
    password_file: login.PasswordFile = None,
    ca_file: login.CaFile = None,
    cert_file: login.CertFile = None,
    key_file: login.KeyFile = None,
    config: flags.OptionalConfig = None,
    stream: flags.StreamName = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    timezone: flags.Timezone = None,
    time_column: flags.TimeColumn = None,
    entity_column: flags.EntityColumn = None,
    max_unpacked: flags.MaxUnpacked = None,
) -> None:
    """Replay recorded files into an MQTT broker, in the json format and with their own times."""
    import asyncio

    from oddwatch.kinds import kind_of
    from oddwatch_collectors.times import format_time
    from oddwatch_collectors.transports import replay
    from oddwatch_collectors.transports.mqtt import publish as publisher

    target = broker_from(context.params, "-" if topic is None else topic)
    factor = flags.parse_speed(speed)
    options = flags.file_options(context.params)
    paths = flags.tables(files, options)
    with progress() as show_progress:
        kind = kind_of(
            flags.stream_for(paths, options, config, stream), lambda count: show_progress(f"read {count:,} values")
        )
        with closing(kind.open(paths, options, warn)) as recording:

            async def messages() -> AsyncIterator[tuple[str, bytes]]:
                async for step in replay.replay_steps(recording, factor or "max"):
                    show_progress(f"publishing from {format_time(step.middle_time())}")
                    for message in publisher.step_messages(kind.encode(step), topic or kind.topic):
                        yield message

            sent = asyncio.run(publisher.publish(target, messages(), warn))
    print(f"Published {len(recording):,} steps in {sent:,} messages to {target.describe()}.", file=sys.stderr)
