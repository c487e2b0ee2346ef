"""This module defines what an alert event says of knock-on: the later flights that wait for held-up aircraft."""

from itertools import islice

from typing_extensions import TypedDict

from oddwatch.model.phrases import listed, minute_of
from oddwatch_collectors.times import parse_time

_NAMED_AIRPORTS = 3


class KnockOn(TypedDict):
    """Knock-on counts the later flights that wait for aircraft which a disruption holds up."""

    time: str
    """The flights were counted at this time, on the feed's own clock."""
    flights: int
    airports: dict[str, int]
    """This map gives the number of waiting flights at each airport. The airport with the most comes first."""


def knock_on_sentence(knock_on: KnockOn, *, ended: bool = False) -> str:
    """Return the dated sentence for a firing incident, or for the highest count of one that has `ended`.

    >>> knock_on_sentence({"time": "2008-02-06T16:05:00Z", "flights": 1, "airports": {"LGA": 1}})
    'As of 2008-02-06 16:05 UTC, 1 later flight at LGA waits for an aircraft that the disruption holds up.'
    """
    when, count, airports = minute_of(parse_time(knock_on["time"])), knock_on["flights"], knock_on["airports"]
    named = listed(f"{code} ({flights:,})" for code, flights in islice(airports.items(), _NAMED_AIRPORTS))
    if len(airports) > _NAMED_AIRPORTS:
        where, most = f"{len(airports):,} airports", f", most at {named}"
    else:
        where, most = named if len(airports) > 1 else next(iter(airports)), ""
    flights, wait, aircraft = ("flight", "waits", "an aircraft") if count == 1 else ("flights", "wait", "aircraft")
    subject = f"{count:,} later {flights} at {where}"
    if ended:
        return f"At the highest count, at {when}, {subject} waited for {aircraft} that the disruption held up{most}."
    return f"As of {when}, {subject} {wait} for {aircraft} that the disruption holds up{most}."
