"""What OpenTelemetry's semantic conventions mean: which attribute is the node, and what a sensor is called."""

import re
from string import Formatter

from oddwatch_collectors.batch import is_name
from oddwatch_collectors.column_names import without_port
from oddwatch_collectors.formats.gpus import Pairs
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.units import Unit, known_unit

PERCENT = Unit("%", 100)
_UCUM = {
    "K": Unit("°C", 1, -273.15),
    "[degF]": Unit("°C", 5 / 9, -160 / 9),
    "{rpm}": Unit("RPM"),
    "mW": Unit("W", 1e-3),
    "uW": Unit("W", 1e-6),
    "mA": Unit("A", 1e-3),
    "kJ": Unit("J", 1e3),
    "mJ": Unit("J", 1e-3),
    "uJ": Unit("J", 1e-6),
    "kHz": Unit("Hz", 1e3),
    **{spelling: Unit("J", 3600) for spelling in ("Wh", "W.h")},
    **{spelling: Unit("J", 3.6e6) for spelling in ("kWh", "kW.h")},
}
"""OTLP's spellings that other sources lack, or in which the letter case counts."""
_FRACTION = re.compile(r"[._](utilization|ratio|charge)$")
_LIMIT = re.compile(r"(hw|system)\..*\.limit(\..*)?")
_ROUTINE = re.compile(
    r"otel(col)?[._].*|hw\.status"
    r"|system\.(?!cpu\.(time|utilization|load_average\..*)$|memory\.(usage|utilization)$|disk\.io$"
    r"|network\.(io|errors)$).*"
)
"""Left out unless rules.metrics asks for them: the Collector's own, and those that follow the jobs and heat nothing."""
_HOSTS = ("host.name", "k8s.node.name")
_UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)
_LOOPBACK = re.compile(r"localhost|127\.[\d.]+|0\.0\.0\.0|::1")
_PART = re.compile(r"(cpu|gpu|dimm|psu?|fan)[ _-]?\d{1,2}", re.IGNORECASE)
_DIMENSION = re.compile(r"(.*_)?(cpu|logical_number|device|interface_name|state|mode|direction|task)|error_type")
_TASKS = {"general": "", "encoder": "enc", "decoder": "dec"}
_TYPES = {"power_supply": "psu", "physical_disk": "disk", "logical_disk": "disk"}
_NO_PARTS = ("temperature", "voltage", "enclosure")


def plain(name: str) -> str:
    """As Prometheus would spell it, which is also what a template in the rules can name."""
    return name.replace(".", "_")


def is_limit(metric: str) -> bool:
    return bool(_LIMIT.fullmatch(metric))


def is_routine(metric: str) -> bool:
    return bool(_ROUTINE.fullmatch(metric))


def unit_of(metric: str, stated: str) -> Unit | None:
    if stated == "1":
        return PERCENT if _FRACTION.search(metric) else None
    # What stands in braces is only a remark.
    bare = re.sub(r"\{[^{}]*\}", "", stated) if len(stated) < 64 else ""
    other = Unit(bare) if is_name(bare) and len(bare) < 16 and not bare.startswith("/") else None
    return _UCUM.get(stated) or known_unit(stated) or other


class Tagger:
    """Makes a series' tags. Of a resource's many attributes, only its node and what the rules name are kept."""

    def __init__(self, rules: Rules) -> None:
        self._entity = rules.entity
        templated = (name for _, name, _, _ in Formatter().parse(rules.sensor or "") if name)
        self._named = {*rules.entity, *rules.labels, rules.unit, *templated}

    def tags(self, resource: Pairs, attributes: Pairs, *, scraped: bool) -> dict[str, str]:
        """`scraped` is for a metric with a name of Prometheus's kind."""
        given, own = dict(resource), {self._key(key): text for key, text in attributes}
        tags = {self._key(key): text for key, text in resource if self._key(key) in self._named}
        host, instance = next(filter(None, map(given.get, _HOSTS)), ""), given.get("service.instance.id", "")
        target = without_port(instance)
        if instance and not _UUID.fullmatch(instance):  # An SDK makes one up at each start.
            tags.setdefault("instance", instance)
            # The Collector scraped another machine, so the host's name is only where the Collector runs.
            remote = target != instance or "server.address" in given or "net.host.name" in given
            host = "" if scraped and remote and not _LOOPBACK.fullmatch(target) else host
        if named := next(
            filter(None, (own.pop(plain(key), "") for key in _HOSTS if plain(key) not in self._named)), ""
        ):
            own.setdefault("host", named)
        if host and not any(map(own.get, self._entity)):
            tags.setdefault("host", host)
        return tags | own

    def _key(self, key: str) -> str:
        return key if key in self._named else plain(key)


def sensor_of(metric: str, unit: Unit | None, tags: dict[str, str]) -> tuple[str, dict[str, str]]:
    """A sensor's name, and the tags that are not spent on it."""
    dimensions = sorted(filter(_DIMENSION.fullmatch, tags))
    rest = {key: text for key, text in tags.items() if key not in dimensions}
    words = [plain(metric)]
    if metric.startswith("hw."):
        words = _hardware(metric.removeprefix("hw."), tags)
        # Should two parts still have one name, their ids tell them apart.
        rest = {key: text for key, text in rest.items() if not key.startswith("hw_")} | {"id": tags.get("hw_id", "")}
    # The sensor table takes bytes for a load.
    words += ["bytes"] * bool(unit and unit.symbol == "By" and "bytes" not in metric)
    words += [_TASKS.get(tags[key], tags[key]) if key.endswith("task") else tags[key] for key in dimensions]
    return "_".join(filter(None, words)), rest


def _hardware(metric: str, tags: dict[str, str]) -> list[str]:
    """The part, and then the quantity. An id may hold a serial number, and so differ from node to node."""
    own, parent, place = (tags.get(f"hw_{key}", "") for key in ("id", "parent", "sensor_location"))
    family, _, quantity = metric.partition(".") if "." in metric else (tags.get("hw_type", ""), "", metric)
    if family == "host":
        return ["" if "ambient" in quantity else family, plain(quantity)]
    title = own if _PART.fullmatch(own) else tags.get("hw_name") or ("" if place and family != "fan" else own)
    family = "" if family in _NO_PARTS else _TYPES.get(family, family)
    words: list[str] = []
    for word in (parent if _PART.fullmatch(parent) else "", place, family, title):
        # `gpu` and then `gpu0`, or `INLET` and then `Inlet Temp`, is said once.
        if word and not any(_says(said, word) for said in words):
            words = [*(said for said in words if not _says(word, said)), word]
    return [*(word.replace(" ", "_") for word in words), plain(quantity).removesuffix("_ratio")]


def _says(text: str, part: str) -> bool:
    whole, own = (re.findall(r"[^\W\d_]+|\d+", one.lower()) for one in (text, part))
    return f" {' '.join(own)} " in f" {' '.join(whole)} "
