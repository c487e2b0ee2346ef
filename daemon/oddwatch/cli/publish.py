"""`oddwatch publish`: replay files into an MQTT broker."""

import sys
from collections.abc import AsyncIterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oddwatch.cli import file_arguments as flags
from oddwatch.cli.console import progress, warn
from oddwatch_collectors.errors import InputError

if TYPE_CHECKING:
    from oddwatch_collectors.transports.mqtt.broker import Broker

BrokerUrl = Annotated[str, typer.Option("--broker", metavar="URL", help="mqtt://host:1883, or mqtts:// for TLS.")]
Username = Annotated[str | None, typer.Option(metavar="NAME")]
SecretFile = Annotated[Path | None, typer.Option(metavar="FILE", readable=False)]


def broker_from(given: dict[str, Any], topic: str) -> "Broker":
    from oddwatch_collectors.transports.mqtt.broker import Broker, plain_topic

    try:
        plain_topic(topic)
    except ValueError as error:
        raise InputError(f"--topic: {error}") from None
    keys = {name: given.get(name) for name in Broker.model_fields} | {"url": given["broker"]}
    return flags.from_flags(Broker, keys, {"url": "broker"})


def publish(
    context: typer.Context,
    files: flags.Files,
    broker: BrokerUrl,
    topic: Annotated[
        str | None,
        typer.Option(help="With {node} in it, each node gets a message.  [default: hpc/readings, or flights/records]"),
    ] = None,
    speed: Annotated[str, typer.Option(metavar="N|max", help="Times the speed of the recording.")] = "max",
    qos: Annotated[int, typer.Option(metavar="0|1")] = 1,
    username: Username = None,
    password_file: SecretFile = None,
    ca_file: SecretFile = None,
    cert_file: SecretFile = None,
    key_file: SecretFile = None,
    config: flags.OptionalConfig = None,
    stream: flags.StreamName = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    timezone: flags.Timezone = None,
    time_column: flags.Column = None,
    entity_column: flags.Column = None,
    max_unpacked: flags.MaxUnpacked = None,
) -> None:
    """Replay recorded files into an MQTT broker, in the json format and with their own times."""
    import asyncio

    from oddwatch.kinds import kind_of
    from oddwatch_collectors.times import format_time
    from oddwatch_collectors.transports import replay
    from oddwatch_collectors.transports.mqtt import publish as publisher

    target, factor = broker_from(context.params, "-" if topic is None else topic), flags.parse_speed(speed)
    options = flags.file_options(context.params)
    paths = flags.tables(files, options)
    with progress() as tell:
        kind = kind_of(flags.stream_for(paths, options, config, stream), lambda count: tell(f"read {count:,} values"))
        with closing(kind.open(paths, options, warn)) as recording:

            async def messages() -> AsyncIterator[tuple[str, bytes]]:
                async for step in replay.replay_steps(recording, factor or "max"):
                    tell(f"publishing from {format_time(step.middle_time())}")
                    for message in publisher.step_messages(kind.encode(step), topic or kind.topic):
                        yield message

            sent = asyncio.run(publisher.publish(target, messages(), warn))
    print(f"Published {len(recording):,} steps in {sent:,} messages to {target.describe()}.", file=sys.stderr)
