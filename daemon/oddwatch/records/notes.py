"""The notes that are in force, which may explain an alert."""

from collections.abc import Iterable
from itertools import islice, zip_longest

from oddwatch.alerts.incident_events import NOTE_PREFIX
from oddwatch.model.stored import stored
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_collectors.times import HOUR_MS, MINUTE_MS

_UNSTATED = 6 * HOUR_MS
"""How long a note is in force if it does not say."""
_EARLY = 5 * MINUTE_MS
"""A note may be dated a little after the last poll of the flights."""
_MOST_PLACES, _MOST_EACH, _MOST_TEXT = 2000, 20, 300


@stored("notices", "places")
class ActiveNotes:
    def __init__(self) -> None:
        self.places: dict[str, dict[tuple[int, str], int]] = {}
        """By place, and by a note's time and text: until when. What was sent longest ago is first, and goes first."""

    def add(self, batch: NoteBatch) -> None:
        for (time, place, text), until in zip_longest(batch.notes, batch.until):
            if place:
                own = self.places[place] = self.places.pop(place, {})
                key = time, " ".join(text.split())[:_MOST_TEXT]
                before = own.pop(key, time + _UNSTATED)
                own[key] = before if until is None else until
                if len(own) > _MOST_EACH:
                    del own[next(iter(own))]
        for place in list(islice(self.places, max(len(self.places) - _MOST_PLACES, 0))):
            del self.places[place]

    def about(self, places: Iterable[str], now: int) -> list[str]:
        """A sentence for each, the latest of each place first."""
        return [
            f"{NOTE_PREFIX} {place}: {text}"
            for place in places
            for (time, text), until in sorted(self.places.get(place, {}).items(), reverse=True)
            if time - _EARLY <= now < until
        ]
