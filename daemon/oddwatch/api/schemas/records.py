"""These schemas describe a stream of records: its attributes, single records, groups of records, and notes."""

from typing import Literal, NotRequired

from pydantic import ConfigDict, with_config
from typing_extensions import TypedDict


class AirportJson(TypedDict):
    """An airport has a position and a time zone."""

    name: str
    city: str
    lat: float
    lon: float
    zone: str
    icao: str


class RecordsAboutJson(TypedDict):
    """This reply says which attributes a stream's records have, and which days they cover."""

    preset: Literal["flights"] | None
    noun: str
    timezone: str
    """Days are counted in this zone, except that a flight counts in the zone of its airport."""
    categories: list[str]
    numbers: list[str]
    measure: str | None
    """This names the numeric attribute that says how well a record went, as `delay` does for a flight."""
    unit: str
    bad_from: float | None
    """A record counts towards a disruption from this measure on."""
    failed: str | None
    """This attribute flags a record that has no measure because it failed, as `cancelled` does for a flight."""
    causes: list[str]
    watch: list[str]
    """Disruptions are looked for in each value of these categories."""
    judged_seconds: float
    """A disruption is judged by the records of at most this long before its time."""
    count: int
    days: tuple[int, int] | None
    """The first and the last local day are counted in days since 1970."""
    values: dict[str, list[str]]
    """This map lists up to 2,000 values of each watched category."""
    places: dict[str, AirportJson]
    holidays: dict[int, str]
    """The holidays of the United States are keyed by days since 1970."""


@with_config(ConfigDict(extra="allow"))
class RecordJson(TypedDict):
    """A record has these fields, and one more for each attribute of its stream: text, a number or null."""

    time: str
    surprisal: float | None
    """The surprisal is in bits, and null where the record's context had too few records to judge by."""


class ScoredRecordJson(RecordJson):
    """A scored record also has the surprisal that each QCAT gave it."""

    warming_up: bool
    surprisals: dict[str, float | None]


class RecordGroupJson(TypedDict):
    """A group sums up the records that share a value, or a bin, of each attribute in the parameter `by`."""

    key: list[str | float | None]
    count: int
    """This many records are stored. It is 0 for a group that has only overdue flights."""
    measured: NotRequired[float]
    """This many records have a measure. This field, `measure` and `late` are absent if the stream has no measure."""
    measure: NotRequired[float | None]
    """This is the mean of the measure."""
    late: NotRequired[float]
    """This many records have a bad measure, which for a flight is a delay of 15 minutes or more."""
    bad: NotRequired[float]
    """This many records have a measure of `bad_from` or worse, which for a flight is by default 45 minutes."""
    failed: NotRequired[float]
    overdue: NotRequired[int]
    """This many further flights are known to be waiting, 15 minutes or more past their time.

    The field needs the parameter `overdue`, and a live feed that has not stalled. Such a flight is grouped and filtered
    by its wait so far, in place of a delay.
    """
    overdue_minutes: NotRequired[float | None]
    """The overdue flights have waited this long so far, on average."""
    causes: list[float]
    """This list has the sum of each of the stream's causes."""
    scored: float
    """This many records have a surprisal."""
    surprisal: float | None
    """This is the mean surprisal, in bits."""
    max_surprisal: float | None
    variance: float | None
    z: float | None
    """This z-score compares the mean surprisal with that of the other groups."""
    z_of_max: float | None


class CategoryDistributionJson(TypedDict):
    """The distribution of a category counts its 24 commonest values."""

    name: str
    kind: Literal["category"]
    distinct: int
    values: list[str]
    counts: list[int]
    others: NotRequired[int]
    """This many records have one of the values that are not listed."""


class NumberDistributionJson(TypedDict):
    """The distribution of a number is a histogram with equal bins from `low` to `high`.

    Values outside that range are counted in the first or the last bin.
    """

    name: str
    kind: Literal["number"]
    low: float
    high: float
    counts: list[int]


class NoteJson(TypedDict):
    """A note is a piece of text, such as a weather report, that may explain a disruption."""

    time: str
    day: int
    """The local day is counted in days since 1970."""
    place: str | None
    """The place is null for a note that is about every place."""
    text: str


class TagJson(TypedDict):
    """A tag is a word stem that occurs in notes."""

    stem: str
    word: str
    """This is a word with that stem, to show to people."""
    count: int
    days: dict[int, int]
    """The counts are keyed by days since 1970."""
