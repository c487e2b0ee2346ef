"""These schemas describe the present of a stream of flights: its feed, its airports and their departure boards."""

from typing import Literal

from typing_extensions import TypedDict


class FeedStatusJson(TypedDict):
    """The feed's status says how fresh the news of flights is."""

    updates: bool
    """This flag is true if the feed reports flights before they finish."""
    latest: str | None
    age: float | None
    """The last input arrived this many seconds ago."""
    stalled: bool


class FeedContentsJson(TypedDict):
    """These flags say which optional facts the feed gives about its flights."""

    causes: bool
    arrivals: bool
    aircraft: bool
    destinations: bool


class AirportActivityJson(TypedDict):
    """An airport's activity counts the flights on its board. The details of an unknown airport are null."""

    code: str
    icao: str | None
    name: str | None
    lat: float | None
    lon: float | None
    open: int
    overdue: int
    cancelled: int


class FlightsNowJson(TypedDict):
    """This reply sums up the flights that are open now."""

    now: str | None
    """This time is on the feed's own clock."""
    feed: FeedStatusJson
    open: int
    overdue: int
    """This many open flights were due to leave 15 minutes ago or more."""
    has: FeedContentsJson
    airports: list[AirportActivityJson]
    """The airport with the most overdue flights comes first."""


class BoardFlightJson(TypedDict):
    """A flight on a board is open, or has finished within the last two hours."""

    time: str
    """The flight is scheduled to leave at this time."""
    origin: str
    dest: str | None
    carrier: str | None
    flight: str | None
    delay: float | None
    """The flight left this many minutes late."""
    status: Literal["scheduled", "cancelled", "departed", "diverted", "arrived"]
    overdue: int | None
    """The flight is this many minutes overdue. The field is null for a flight that is not overdue."""
    seen: str


class BoardJson(TypedDict):
    """A board lists one airport's departures, or with no airport the most overdue flights anywhere."""

    airport: str | None
    zone: str | None
    flights: list[BoardFlightJson]
