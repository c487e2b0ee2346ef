"""`oddwatch agent`: publish this machine's own sensors."""

import json
import shutil
import socket
import time
from collections.abc import AsyncIterator, Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from oddwatch.cli.console import warn
from oddwatch.cli.publish import BrokerUrl, SecretFile, Username, broker_from
from oddwatch_collectors.errors import InputError

Read = Callable[[], dict[str, float]]


class AgentSource(StrEnum):
    hwmon = "hwmon"
    ipmi = "ipmi"
    nvidia = "nvidia"


def seconds_of(text: str, flag: str) -> float:
    from oddwatch_collectors.times import parse_duration

    try:
        seconds = float(text) if text.replace(".", "", 1).isdecimal() else parse_duration(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if seconds <= 0:
        raise InputError(f"{flag}: must be more than 0")
    return seconds


def agent(
    context: typer.Context,
    broker: BrokerUrl,
    source: Annotated[
        AgentSource, typer.Option(help="The kernel's hwmon sensors, `ipmitool sdr`, or only the GPUs.")
    ] = AgentSource.hwmon,
    gpus: Annotated[bool, typer.Option(help="Also read nvidia-smi, where it is installed.")] = True,
    node: Annotated[str | None, typer.Option(metavar="NAME", help="[default: the short host name]")] = None,
    topic: str = "hpc/{node}",
    interval: Annotated[str, typer.Option(metavar="DURATION")] = "60s",
    timeout: Annotated[str, typer.Option(metavar="DURATION", help="After this, nvidia-smi counts as hung.")] = "20s",
    once: Annotated[bool, typer.Option("--once", help="Publish one set of readings and stop.")] = False,
    sysfs: Annotated[Path, typer.Option(metavar="DIR")] = Path("/sys"),
    ipmitool: Annotated[str, typer.Option(metavar="PROGRAM")] = "ipmitool",
    nvidia_smi: Annotated[str, typer.Option(metavar="PROGRAM")] = "nvidia-smi",
    username: Username = None,
    password_file: SecretFile = None,
    ca_file: SecretFile = None,
    cert_file: SecretFile = None,
    key_file: SecretFile = None,
) -> None:
    """Publish this machine's sensors to an MQTT broker, in the json format."""
    import asyncio

    from oddwatch_collectors.agent import hwmon as local
    from oddwatch_collectors.agent.nvidia_smi import NvidiaSmi
    from oddwatch_collectors.times import format_time
    from oddwatch_collectors.transports.mqtt.publish import publish, step_messages

    target, seconds = broker_from(context.params, topic), seconds_of(interval, "--interval")
    name, smi = node or socket.gethostname().partition(".")[0], NvidiaSmi(nvidia_smi, seconds_of(timeout, "--timeout"))

    def read_host() -> dict[str, float]:
        hwmon = source is AgentSource.hwmon
        readings = local.hwmon_readings(sysfs) if hwmon else local.ipmi_readings(ipmitool, max(seconds, 60))
        if not (fields := local.as_fields(readings)):
            raise InputError(
                f"found no sensors in {sysfs / 'class/hwmon' if hwmon else f'the output of {ipmitool} sdr'}"
            )
        return fields

    has_gpus = gpus and shutil.which(nvidia_smi) is not None
    read = _together([smi.read] if source is AgentSource.nvidia else [read_host, smi.read] if has_gpus else [read_host])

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


def _together(sources: list[Read]) -> Read:
    """One source that fails costs no other its readings, and is told of once for each spell."""
    failing: set[Read] = set()

    def read() -> dict[str, float]:
        fields: dict[str, float] = {}
        errors: dict[Read, str] = {}
        for source in sources:
            try:
                fields |= source()
                failing.discard(source)
            except InputError as error:
                errors[source] = str(error)
        if not fields:
            raise InputError("; ".join(errors.values()))
        for source in errors.keys() - failing:
            warn(errors[source])
        failing.update(errors)
        return fields

    return read
