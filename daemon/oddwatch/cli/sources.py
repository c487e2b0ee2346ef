"""`oddwatch tap` and `oddwatch agent`: look at a source, or be one."""

import json
import socket
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oddwatch.cli import files as flags
from oddwatch.cli.console import warn
from oddwatch.cli.decisions import meaning
from oddwatch.cli.publish import BrokerUrl, SecretFile, Username, broker_from
from oddwatch_collectors.errors import InputError

if TYPE_CHECKING:
    from oddwatch_collectors.batch import Batch
    from oddwatch_collectors.tap import Tap

_LOGIN = ("username", "password_file", "ca_file", "cert_file", "key_file")


class Source(StrEnum):
    hwmon = "hwmon"
    ipmi = "ipmi"


def _seconds(text: str, flag: str) -> float:
    from oddwatch_collectors.times import parse_duration

    try:
        seconds = float(text) if text.replace(".", "", 1).isdecimal() else parse_duration(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if seconds <= 0:
        raise InputError(f"{flag}: must be more than 0")
    return seconds


def tap(
    context: typer.Context,
    source: Annotated[
        str, typer.Argument(help="An MQTT broker's URL, an exporter's or a controller's URL, or a file or folder.")
    ],
    topic: Annotated[list[str] | None, typer.Option(help="For MQTT; may be repeated.  [default: #]")] = None,
    format: Annotated[str | None, typer.Option(metavar="NAME", help="For MQTT.  [default: guessed]")] = None,
    type: Annotated[
        str | None, typer.Option(metavar="scrape|redfish|prometheus", help="For HTTP.  [default: by the URL's path]")
    ] = None,
    duration: Annotated[
        str, typer.Option("--for", "--duration", metavar="DURATION", help="How long to listen.")
    ] = "15s",
    max_unpacked: flags.MaxUnpacked = None,
    username: Username = None,
    password_file: SecretFile = None,
    ca_file: SecretFile = None,
    cert_file: SecretFile = None,
    key_file: SecretFile = None,
) -> None:
    """Show what a source sends and what cannot be read, as comments above a config to start from."""
    import asyncio
    from urllib.parse import urlsplit

    from oddwatch_collectors.registry import COLLECTORS
    from oddwatch_collectors.tap import Tap

    seconds, keys = _seconds(duration, "--for"), dict[str, Any]()
    if "://" not in source:
        keys = {"type": "file", "paths": [source if source == "-" else str(Path(source).absolute())]}
        keys |= {"max_unpacked": max_unpacked} if max_unpacked else {}
    elif source.startswith("http"):
        kind = type or ("redfish" if "/redfish" in source else "scrape")
        if kind not in ("scrape", "redfish", "prometheus"):
            raise InputError("--type: must be scrape, redfish or prometheus")
        keys = {"type": kind} | ({"url": source} if kind == "prometheus" else {"targets": [source]})
    else:
        keys = {"type": "mqtt", "url": source, "topics": topic or ["#"], "format": format or "json"}
    if keys["type"] != "file":
        given = {name: value for name in _LOGIN if (value := context.params[name])}
        keys |= {name: value if name == "username" else str(Path(value).absolute()) for name, value in given.items()}
    passing = {"persistent_session": False} if keys["type"] == "mqtt" else {}
    names = {"topics": "topic", "url": "SOURCE", "targets": "SOURCE", "paths": "SOURCE"}
    collector = flags.from_flags(COLLECTORS[keys["type"]], keys | passing, names)

    listener = Tap(step=max(seconds / 2, 0.1))
    began = time.monotonic()
    asyncio.run(listener.listen(collector, float("inf") if keys["type"] == "file" else seconds))
    if listener.state in ("disconnected", "starting") and not listener.messages:
        raise InputError(f"cannot read from {collector.describe()}: {listener.detail or 'no answer'}")
    if keys["type"] == "mqtt":
        keys["format"] = format or listener.guess_format()
        roots = sorted({message.topic.partition("/")[0] for batch in listener.messages.values() for message in batch})
        keys["topics"] = topic or [f"{root}/#" for root in roots[:10]] or ["#"]
    if "://" in source and urlsplit(source).password:
        hidden = source.replace(f":{urlsplit(source).password}@", "@", 1)
        keys |= {"url": hidden} if "url" in keys else {"targets": [hidden]}
        warn("the password is left out of the config; give it with password_file")
    batch = listener.readings(keys.get("format"))
    for line in _report(listener, batch, collector.describe(), time.monotonic() - began):
        print("# " + "".join(c if c.isprintable() else " " for c in line) if line else "#")
    print("\n".join(_config(keys, batch)))


def _report(listener: "Tap", batch: "Batch", source: str, seconds: float) -> Iterator[str]:
    import numpy as np

    from oddwatch.config.fleet import FleetStream
    from oddwatch.sensors.table import SensorTable

    entities, sensors, values = batch.table()
    rate = batch.size() / max(seconds, 0.01)
    yield f"From {source}: {batch.size():,} readings in {seconds:.0f} s, {rate:,.1f} a second."
    yield f"{len(entities):,} nodes" + (
        f", such as {', '.join(entities[:5])}." if entities else "; listen longer with --for."
    )
    yield f"{len(sensors):,} sensors" + (":" if sensors else ".")
    width = max(map(len, sensors), default=0)
    table = SensorTable(FleetStream(name="tap"))
    table.realign(np.full(len(sensors), -1))
    if sensors:
        for step in _halves(batch, entities, sensors):
            table.habits.note(step)
    for sensor, column in list(zip(table.sensors(sensors, batch.units), values.T, strict=True))[:100]:
        known = column[~np.isnan(column)]
        span = f"{sensor.show(known.min())} to {sensor.show(known.max())}" if len(known) else "no readings"
        part = f", of {sensor.part}" if str(sensor.part) else ""
        yield f"  {sensor.name:{width}}  {meaning(sensor)}{part}; on {len(known):,} nodes, {span}"
    counts = listener.tally.snapshot()
    for reason, count in counts["dropped"].items():
        yield f"Not read ({reason.replace('_', ' ')}): {count:,}"
        yield from list(dict.fromkeys(f"  {s['detail']}" for s in counts["samples"] if s["reason"] == reason))[:3]


def _halves(batch: "Batch", entities: list[str], sensors: list[str]) -> Iterator[Any]:
    """The readings as they stood halfway and at the end, which shows the sensors that move."""
    import numpy as np

    from oddwatch.terms.roster import Roster

    for last in (batch.middle_time(), batch.readings["time"].max()):
        names, columns, values = replace(batch, readings=batch.readings[batch.readings["time"] <= last]).table()
        step = np.full((len(entities), len(sensors)), np.nan)
        step[np.ix_(Roster(entities).positions(names), Roster(sensors).positions(columns))] = values
        yield step


def _config(keys: dict[str, Any], batch: "Batch") -> Iterator[str]:
    from oddwatch_collectors.files.recording import round_interval
    from oddwatch_collectors.tap import usual_interval

    interval = usual_interval(batch) if keys["type"] in ("mqtt", "file") else 60.0
    yield from ("", "[[stream]]", 'name = "cluster"', 'kind = "fleet"')
    yield (
        f'step = "{round_interval(interval):g}s"' if interval else 'step = "60s"  # A guess: no sensor reported twice.'
    )
    yield from ("", "[[stream.collector]]")
    # A JSON string is a TOML string, but for the delete character.
    yield from (
        f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("\x7f", "\\u007f") for key, value in keys.items()
    )


def agent(
    context: typer.Context,
    broker: BrokerUrl,
    source: Annotated[Source, typer.Option(help="The kernel's hwmon sensors, or `ipmitool sdr`.")] = Source.hwmon,
    node: Annotated[str | None, typer.Option(metavar="NAME", help="[default: the short host name]")] = None,
    topic: str = "hpc/{node}",
    interval: Annotated[str, typer.Option(metavar="DURATION")] = "60s",
    once: Annotated[bool, typer.Option("--once", help="Publish one set of readings and stop.")] = False,
    sysfs: Annotated[Path, typer.Option(metavar="DIR")] = Path("/sys"),
    ipmitool: Annotated[str, typer.Option(metavar="PROGRAM")] = "ipmitool",
    username: Username = None,
    password_file: SecretFile = None,
    ca_file: SecretFile = None,
    cert_file: SecretFile = None,
    key_file: SecretFile = None,
) -> None:
    """Publish this machine's sensors to an MQTT broker, in the json format."""
    import asyncio

    from oddwatch_collectors import local
    from oddwatch_collectors.times import format_time
    from oddwatch_collectors.transports.publisher import publish, step_messages

    target, seconds = broker_from(context.params, topic), _seconds(interval, "--interval")
    name = node or socket.gethostname().partition(".")[0]

    def read() -> dict[str, float]:
        hwmon = source is Source.hwmon
        fields = local.as_fields(
            local.hwmon_readings(sysfs) if hwmon else local.ipmi_readings(ipmitool, max(seconds, 60))
        )
        if not fields:
            raise InputError(
                f"found no sensors in {sysfs / 'class/hwmon' if hwmon else f'the output of {ipmitool} sdr'}"
            )
        return fields

    async def messages(moment: float, fields: dict[str, float]) -> AsyncIterator[tuple[str, bytes]]:
        while True:
            row = json.dumps({"time": format_time(round(moment * 1000)), "node": name} | fields).encode()
            for message in step_messages(iter([(name, row)] if fields else []), topic):
                yield message
            if once:
                return
            moment = (time.time() // seconds + 1) * seconds
            await asyncio.sleep(moment + 0.002 - time.time())
            try:
                fields = await asyncio.to_thread(read)
            except InputError as error:
                fields = {}
                warn(str(error))

    asyncio.run(publish(target, messages(time.time(), read()), warn, forever=not once))
