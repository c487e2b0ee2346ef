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


class AirportFields(TypedDict):
    """These fields name and place an airport. The details of an unknown airport are null."""

    code: str
    icao: str | None
    name: str | None
    lat: float | None
    lon: float | None


class AirportActivityJson(AirportFields):
    """An airport's activity counts the flights on its board. The details of an unknown airport are null."""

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
    """This many open flights are known to have waited for 15 minutes or more past their time."""
    has: FeedContentsJson
    airports: list[AirportActivityJson]
    """The airport with the most overdue flights comes first."""


class LiveFlightJson(TypedDict):
    """A live flight is as the feed's latest update has left it."""

    time: str
    """The flight is scheduled to leave at this time."""
    origin: str
    dest: str | None
    carrier: str | None
    flight: str | None
    tail: str | None
    delay: float | None
    """The flight left this many minutes late."""
    status: Literal["scheduled", "cancelled", "departed", "diverted", "arrived"]


class BoardFlightJson(LiveFlightJson):
    """A flight on a board is open, or has finished within the last two hours."""

    overdue: int | None
    """The flight was this many minutes overdue when it was last known to wait, or null if it is not overdue."""
    seen: str
    waits_for: LiveFlightJson | None
    """The flight waits for the aircraft of this flight, which a firing disruption holds up."""


class BoardJson(TypedDict):
    """A board lists one airport's departures, or with no airport the most overdue flights anywhere."""

    airport: str | None
    zone: str | None
    total: int
    """This many flights are on the board, before the limit."""
    flights: list[BoardFlightJson]


class WaitingFlightJson(LiveFlightJson):
    """A waiting flight has not left, and cannot leave on time because a disruption holds up its aircraft."""

    least_delay: int | None
    """The flight will be at least about this many minutes late. That is unknown if a cancellation is the cause."""
    waits_for: LiveFlightJson
    """This earlier flight of the same aircraft is overdue, left late or is cancelled."""
    incidents: list[str]
    """These are the ids of the incidents that hold the aircraft up."""


class KnockOnAirportJson(AirportFields):
    """This airport has flights that wait for an aircraft, or flights that are waited for."""

    waiting: int
    """This many flights wait here."""
    holding: int
    """This many flights, anywhere, wait for a held flight from here."""


class KnockOnThreadJson(TypedDict):
    """A thread counts the flights at one airport that wait for aircraft held at another, or at the same."""

    held_at: str
    waiting_at: str
    flights: int


class WaitingFlightsJson(TypedDict):
    """This reply lists the flights that now wait for held-up aircraft. The limit cuts only `flights`."""

    now: str | None
    """This time is on the feed's own clock."""
    total: int | None
    """This many flights wait. The number is unknown unless the stream is a live feed that names aircraft."""
    airports: list[KnockOnAirportJson]
    """The airport with the most waiting flights comes first."""
    threads: list[KnockOnThreadJson]
    flights: list[WaitingFlightJson]
    """The flight that is due soonest comes first."""
