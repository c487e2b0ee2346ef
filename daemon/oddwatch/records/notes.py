"""`ActiveNotes` holds the notes, such as advisories of a ground stop, that may explain a disruption at their place."""

from collections.abc import Iterable
from itertools import islice, zip_longest

from oddwatch.alerts.incident_events import NOTE_PREFIX
from oddwatch.model.stored import stored
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_collectors.times import HOUR_MS, MINUTE_MS

# These values are judgements.
_DEFAULT_DURATION_MS = 6 * HOUR_MS
"""A note that gives no `until` is in force for this long."""
_EARLY_MS = 5 * MINUTE_MS
"""A note is in force this long before its time, since it may be dated a little after the last poll of the flights."""
_MAX_PLACES, _MAX_NOTES_PER_PLACE, _MAX_TEXT_CHARACTERS = 2000, 20, 300
"""These limits bound the memory that notes use."""


@stored("notices", "places")
class ActiveNotes:
    """`ActiveNotes` keeps the latest notes of each place. When it is full, it forgets what was sent longest ago."""

    def __init__(self) -> None:
        self.places: dict[str, dict[tuple[int, str], int]] = {}
        """This maps a place, and then a note's time and text, to the note's end. The oldest entries come first."""

    def add(self, batch: NoteBatch) -> None:
        """Add the notes that name a place. Sending the same time, place and text again only moves the note's end."""
        for (time, place, text), until in zip_longest(batch.notes, batch.until):
            if place:
                of_place = self.places[place] = self.places.pop(place, {})
                key = time, " ".join(text.split())[:_MAX_TEXT_CHARACTERS]
                before = of_place.pop(key, time + _DEFAULT_DURATION_MS)
                of_place[key] = before if until is None else until
                if len(of_place) > _MAX_NOTES_PER_PLACE:
                    del of_place[next(iter(of_place))]
        for place in list(islice(self.places, max(len(self.places) - _MAX_PLACES, 0))):
            del self.places[place]

    def about(self, places: Iterable[str], now: int) -> list[str]:
        """Return a sentence for each note in force at `now` at these places, with each place's latest note first."""
        return [
            f"{NOTE_PREFIX} {place}: {text}"
            for place in places
            for (time, text), until in sorted(self.places.get(place, {}).items(), reverse=True)
            if time - _EARLY_MS <= now < until
        ]
