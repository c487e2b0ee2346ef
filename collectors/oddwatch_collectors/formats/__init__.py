"""Wire formats: each turns messages into a batch of readings. A new one is a module and a line here."""

from collections.abc import Callable
from typing import Annotated, Protocol

from pydantic import AfterValidator

from oddwatch_collectors.batch import Batch
from oddwatch_collectors.collector import Message, Refuse
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats import cray, csv, influx, ipmitool, json, ldms, redfish, telegraf, topics
from oddwatch_collectors.formats.otlp.decoder import OtlpDecoder
from oddwatch_collectors.formats.prometheus import exposition, remote_write, semantics
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.sensor_rules import Relabeler


class BatchDecoder(Protocol):
    def decode(self, messages: list[Message], refuse: Refuse) -> Batch: ...


DECODERS: dict[str, Callable[[Rules], BatchDecoder]] = {
    "json": json.JsonDecoder,
    "influx": influx.InfluxDecoder,
    "telegraf": telegraf.TelegrafDecoder,
    "examon": topics.ExamonDecoder,
    "collectd": topics.CollectdDecoder,
    "value": topics.ValueDecoder,
    "prometheus": exposition.ExpositionDecoder,
    "prometheus_query": semantics.QueryDecoder,
    "remote_write": remote_write.RemoteWriteDecoder,
    "otlp": OtlpDecoder,
    "cray": cray.CrayDecoder,
    "ldms": ldms.LdmsDecoder,
    "redfish": redfish.RedfishDecoder,
    "ipmitool": ipmitool.IpmitoolDecoder,
    "csv": lambda _: csv.CsvDecoder(),
}


class ReadingDecoder:
    """A format with its rules."""

    def __init__(self, name: str, rules: Rules) -> None:
        self._decoder, self._refiner = DECODERS[name](rules), Relabeler(rules)

    def decode(self, messages: list[Message], refuse: Refuse) -> Batch:
        return self._refiner.apply(self._decoder.decode(messages, refuse))


def _known_format(name: str) -> str:
    if name not in (*DECODERS, "notes"):
        raise ValueError(f"unknown format {quote(name)}; the formats are {', '.join(DECODERS)} and notes")
    return name


FormatName = Annotated[str, AfterValidator(_known_format)]
