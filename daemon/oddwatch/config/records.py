"""This module declares the keys of a `[[stream]]` of kind `records`, its QCATs, and its `flights` preset.

A QCAT is a model that scores how surprising a record is among the records that share its context.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from oddwatch.config.stream import Name, Stream, readable_by
from oddwatch_collectors.files.options import Zone
from oddwatch_collectors.records import flights
from oddwatch_collectors.records.aircraft import read_aircraft
from oddwatch_collectors.records.airports import airport_code
from oddwatch_collectors.records.batch import SEEN, STATUS
from oddwatch_collectors.records.schema import CALENDAR, Schema
from oddwatch_collectors.settings import Duration, ReadableFile, Settings
from oddwatch_collectors.times import HOUR_S
from oddwatch_scoring import Qcat
from oddwatch_scoring.letters import Binning

MAX_QCATS = 16
_BINS_BELOW_BAD = 3
"""A default QCAT has this many bins between 0 and `bad_from`, as the flights preset has 15 minutes to its 45."""

Width = Annotated[float, Field(ge=1e-9, le=1e15)]
Bins = Width | Annotated[list[float], Field(min_length=1, max_length=100)] | Literal["category"]
Value = float | Annotated[str, Field(max_length=200)]


class Range(Settings):
    """`Range` bounds a number in a QCAT's `where`."""

    min: float = -1e300
    """A range in `where` starts here."""
    max: float = 1e300
    """A range in `where` ends here."""


class QcatSpec(Settings):
    """`QcatSpec` defines a QCAT, as both the config and the API spell it."""

    given: list[str] | dict[str, Bins] = []
    """These fields are the conditions: a list, or a table like `vary`."""
    vary: dict[str, Bins] = Field(min_length=1)
    """Each of these fields has a bin width, a list of edges, or `category`."""
    where: dict[str, Value | Annotated[list[Value], Field(max_length=1000)] | Range] = {}
    """Only records with these values, lists or ranges are counted."""
    window: int | None = Field(None, ge=1, le=10_000_000)
    """Counts slide over this many records."""
    half_life: float | None = Field(None, ge=1)
    """Counts fade by half in this many records."""
    min_records: int = Field(30, ge=0, le=10**9)
    """A context with fewer records is warming up."""

    @model_validator(mode="after")
    def _buildable(self) -> Self:
        self.build()
        return self

    def binnings(self) -> tuple[dict[str, Binning], dict[str, Binning]]:
        """Return the bins of the `given` fields and of the `vary` fields, with None for a category."""

        def plain(bins: Mapping[str, Bins]) -> dict[str, Binning]:
            return {name: None if isinstance(binning, str) else binning for name, binning in bins.items()}

        return plain(self.given) if isinstance(self.given, dict) else dict.fromkeys(self.given), plain(self.vary)

    def build(self, max_contexts: int = 100_000, max_letters: int = 1_000_000) -> Qcat:
        """Return a new QCAT of this definition, with no counts."""
        return Qcat(
            *self.binnings(),
            where={name: (w.min, w.max) if isinstance(w, Range) else w for name, w in self.where.items()},
            window=self.window,
            half_life=self.half_life,
            min_records=self.min_records,
            max_contexts=max_contexts,
            max_letters=max_letters,
        )

    def check(self, categories: list[str], numbers: list[str]) -> None:
        """Raise ValueError if the QCAT names an attribute that the records lack, or bins a category."""
        given, vary = self.binnings()
        ranged = {name: 1.0 if isinstance(wanted, Range) else None for name, wanted in self.where.items()}
        for name, binning in (*given.items(), *vary.items(), *ranged.items()):
            if name not in (*categories, *numbers):
                raise ValueError(f"the records have no attribute {name!r}; they have {', '.join(categories + numbers)}")
            if name in categories and binning is not None:
                raise ValueError(f'{name} is text, so it can have no bins or range; write "category"')


class NamedQcat(QcatSpec):
    """`NamedQcat` is one `[[stream.qcat]]` table."""

    name: Name
    """The API and the dashboard use this name."""


_FLIGHTS_PRESET = {
    "noun": "flights",
    "timezone": "America/Chicago",
    "categories": flights.CATEGORIES,
    "numbers": flights.NUMBERS,
    "identity": ["carrier", "flight", "origin"],
    "measure": "delay",
    "unit": "min",
    "bad_from": 45,
    "failed": "cancelled",
    "reason": "reason",
    "causes": flights.CAUSES,
    "watch": ["origin", "carrier"],
    "qcat": [
        {"name": "origin", "given": ["origin"], "vary": {"hour": 2, "delay": 15}},
        {"name": "route", "given": ["origin", "dest"], "vary": {"delay": 15}},
        {"name": "carrier", "given": ["carrier"], "vary": {"hour": 2, "delay": 15}},
    ],
}
_RESERVED_NAMES = {"time", SEEN, STATUS, "surprisal", "surprisals", "warming_up"}
"""Every record or reply has these fields, so no attribute may take their names."""


class RecordStream(Stream):
    """`RecordStream` holds the settings of a stream of events, such as flights, and says what each field means."""

    kind: Literal["records"] = "records"
    """A preset implies this kind."""
    preset: Literal["flights"] | None = None
    """`flights` fills in the keys from `noun` to `qcat`."""
    step: Duration = HOUR_S
    """A step is this long on the data's clock."""
    aircraft: Annotated[ReadableFile, readable_by(read_aircraft)] | None = None
    """This table gives each tail number its year built."""

    noun: str = "records"
    """Alerts call the records this."""
    time: str = "time"
    """This field has the event's time."""
    timezone: Zone = "UTC"
    """Days and hours are in this zone."""
    categories: list[str] = Field([], max_length=32)
    """These text fields are kept."""
    numbers: list[str] = Field([], max_length=64)
    """These numeric fields are kept."""
    identity: list[str] = []
    """These categories, with the time, identify a repeat."""

    measure: str | None = None
    """This number tells how a record went."""
    unit: str = ""
    """The measure is in this unit."""
    worse: Literal["higher", "lower"] = "higher"
    """A worse measure is higher or lower."""
    bad_from: float | None = None
    """A record is bad from this measure on. Unset, the worst tenth is."""
    failed: str | None = None
    """This number flags a failure."""
    reason: str | None = None
    """This category says why a record failed."""
    causes: list[str] = []
    """These numbers share out the blame."""
    watch: list[str] = []
    """These categories' values get alerts."""
    min_bad: int = Field(8, ge=2)
    """A disruption needs this many bad records."""

    qcat: list[NamedQcat] = Field([], max_length=MAX_QCATS)
    """Each of up to 16 tables is a [QCAT](flights.md#qcats)."""
    combine: Literal["mean", "max"] = "mean"
    """The QCATs' surprisals are combined by mean or max."""
    max_entities: int = Field(20_000, ge=2)
    """Names beyond this many are dropped and counted."""
    max_contexts: int = Field(100_000, ge=2)
    """A QCAT keeps this many contexts."""
    max_letters: int = Field(1_000_000, ge=2)
    """A QCAT keeps this many letters."""
    max_flights: int = Field(200_000, ge=100)
    """The board holds this many flights."""
    max_records: int = Field(3_000_000, ge=1000)
    """Queries see this many of the latest records."""

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, table: Any) -> Any:
        if not isinstance(table, dict) or table.get("preset") != "flights":
            return table
        if fixed := table.keys() & {"time", "categories", "numbers"}:
            raise ValueError(f"the flights preset sets {min(fixed)} itself")
        return _FLIGHTS_PRESET | table

    @model_validator(mode="after")
    def _check_attributes(self) -> Self:
        names = self.categories + self.numbers
        if not names:
            raise ValueError('list the records\' categories and numbers, or set preset = "flights"')
        if clashes := {
            name for name in names if names.count(name) > 1 or name in _RESERVED_NAMES or name in CALENDAR or not name
        }:
            raise ValueError(f"the attribute {min(clashes)!r} is listed twice, or is one that every record has")
        roles: dict[str, Sequence[str | None]] = {
            "measure": [self.measure],
            "failed": [self.failed],
            "causes": self.causes,
        }
        texts: dict[str, Sequence[str | None]] = {
            "watch": self.watch,
            "reason": [self.reason],
            "identity": self.identity,
        }
        for key, wanted in (roles | texts).items():
            kind = "numbers" if key in roles else "categories"
            if missing := [name for name in wanted if name is not None and name not in getattr(self, kind)]:
                raise ValueError(f"{key}: {missing[0]!r} is not among the {kind}")
        if self.watch and not (self.measure or self.failed):
            raise ValueError("watch needs a measure or a failed flag, to tell what is worse")
        if len({spec.name for spec in self.qcat}) < len(self.qcat):
            raise ValueError("qcat: each needs a name of its own")
        for spec in self.qcat:
            spec.check(self.categories, [*self.numbers, *CALENDAR])
        return self

    def qcats(self) -> dict[str, QcatSpec]:
        """Return the configured QCATs by name, or else a default one for each watched category."""
        if self.qcat:
            return {spec.name: QcatSpec(**spec.model_dump(exclude={"name"})) for spec in self.qcat}
        if self.measure:
            bin_width = abs(self.bad_from) / _BINS_BELOW_BAD if self.bad_from else 1.0
            vary: dict[str, Bins] = {self.measure: bin_width}
            return {name: QcatSpec(given=[name], vary=vary) for name in self.watch} or {"all": QcatSpec(vary=vary)}
        return {"all": QcatSpec(vary={self.failed or (self.categories + self.numbers)[0]: "category"})}

    def build_qcat(self, spec: QcatSpec) -> Qcat:
        """Return a new QCAT within the stream's bounds. Its `where` may name an airport by either code."""
        where = dict(spec.where)
        if self.preset:
            for name in where.keys() & flights.PLACES:
                wanted = where[name]
                airports = wanted if isinstance(wanted, list) else [wanted]
                where[name] = [airport_code(str(airport)) for airport in airports]
        return spec.model_copy(update={"where": where}).build(self.max_contexts, self.max_letters)

    def figures(self) -> list[str]:
        """Return the figures that serve as sensors when the first watched category is scored as a fleet."""
        return [*filter(None, [self.measure]), *self.causes, *([f"{self.failed}_percent"] if self.failed else [])]

    def record_schema(self) -> Schema:
        """Return the schema that turns a source's columns into this stream's records."""
        if self.preset:
            return flights.FlightSchema(ZoneInfo(self.timezone), self.aircraft)
        return Schema(self.time, self.categories, self.numbers, ZoneInfo(self.timezone))
