"""This package turns the messages that collectors receive into batches of readings, with a decoder for each format.

To add a format, write a module with a decoder (most subclass `tagged.TaggedDecoder`), and add a line to `DECODERS`.
"""

import pkgutil
from collections.abc import Callable
from typing import Annotated, Protocol, cast

from pydantic import AfterValidator

from oddwatch_collectors.batch import Batch
from oddwatch_collectors.collector import Message, Refuse
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.csv import CsvDecoder
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.sensor_rules import Relabeler


class BatchDecoder(Protocol):
    """A `BatchDecoder` turns messages of one format into a batch, and passes what it cannot read to `refuse`."""

    def decode(self, messages: list[Message], refuse: Refuse) -> Batch: ...


DecoderFactory = Callable[[Rules], BatchDecoder]


def _load(path: str) -> DecoderFactory:
    """Import and return the class at `module:Class` in this package, so that a format needs no line of import."""
    return cast(DecoderFactory, pkgutil.resolve_name(f"{__name__}.{path}"))


def _csv_decoder(_: Rules) -> BatchDecoder:
    """This decoder reads a whole table with its header, as a file would be read."""
    return CsvDecoder()


DECODERS: dict[str, DecoderFactory] = {
    "json": _load("json:JsonDecoder"),
    "influx": _load("influx:InfluxDecoder"),
    "telegraf": _load("telegraf:TelegrafDecoder"),
    "examon": _load("topics:ExamonDecoder"),
    "collectd": _load("topics:CollectdDecoder"),
    "value": _load("topics:ValueDecoder"),
    "prometheus": _load("prometheus.exposition:ExpositionDecoder"),
    "prometheus_query": _load("prometheus.query:QueryDecoder"),
    "remote_write": _load("prometheus.remote_write:RemoteWriteDecoder"),
    "otlp": _load("otlp.decoder:OtlpDecoder"),
    "cray": _load("cray:CrayDecoder"),
    "ldms": _load("ldms:LdmsDecoder"),
    "redfish": _load("redfish:RedfishDecoder"),
    "ipmitool": _load("ipmitool:IpmitoolDecoder"),
    "csv": _csv_decoder,
}
"""This table maps each format's name to its factory. The manual prints the first sentence of each docstring."""


class ReadingDecoder:
    """`ReadingDecoder` decodes a named format, and then applies the rules that filter, rate and rename sensors."""

    def __init__(self, name: str, rules: Rules) -> None:
        self._decoder = DECODERS[name](rules)
        self._relabeler = Relabeler(rules)

    def decode(self, messages: list[Message], refuse: Refuse) -> Batch:
        return self._relabeler.apply(self._decoder.decode(messages, refuse))


def _known_format(name: str) -> str:
    if name not in (*DECODERS, "notes"):
        raise ValueError(f"unknown format {quote(name)}; the formats are {', '.join(DECODERS)} and notes")
    return name


FormatName = Annotated[str, AfterValidator(_known_format)]
"""A config key of this type must name a format in `DECODERS`, or `notes`, which a records stream reads."""
