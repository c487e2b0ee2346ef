"""This module decodes notes, and splits their text into stems for counting.

A note is time-stamped plain text, such as a line of an operations log, and may be about one place.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from oddwatch_collectors.batch import is_name
from oddwatch_collectors.collector import Message, Refuse
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.formats.json import read_time
from oddwatch_collectors.formats.json_stream import json_objects

MAX_TEXT_CHARACTERS = 4000
_STOP_WORDS = frozenset(
    """about after again all also and any are been before being between both but can could did does due for from get
    had has have her here him his how into its just may more most not now off only other our out over she should some
    such than that the their them then there these they this those through too under until very via was were what
    when where which while who why will with would you your""".split()  # noqa: SIM905
)


@dataclass(frozen=True, slots=True)
class NoteBatch:
    """A `NoteBatch` holds decoded notes. Times are in milliseconds since the epoch."""

    notes: list[tuple[int, str, str]]
    """Each note is its time, its place (or empty text) and its text."""
    until: list[int | None] = field(default_factory=list)
    """This has the time up to which each note is in force, or None.

    The list may be empty if no note has such a time.
    """

    def size(self) -> int:
        return len(self.notes)

    def middle_time(self) -> int:
        return self.notes[len(self.notes) // 2][0]


class NoteDecoder:
    """`NoteDecoder` reads JSON objects with a `text`, and optionally `time`, `until`, and `airport` or `place`."""

    def __init__(self, name_of: Callable[[str], str] = str) -> None:
        """`name_of` gives the name that the stream's records have for a place."""
        self._name_of = name_of

    def decode(self, messages: list[Message], refuse: Refuse) -> NoteBatch:
        notes: list[tuple[int, str, str]] = []
        ends: list[int | None] = []
        refuse = WorkBudget(refuse, notes.__len__)
        for message in messages:
            for item in json_objects(message.payload, refuse):
                text, place = item.get("text"), item.get("airport") or item.get("place") or ""
                if not isinstance(text, str) or not 0 < len(text.strip()) <= MAX_TEXT_CHARACTERS:
                    refuse("malformed", f"a note needs a text of 1 to {MAX_TEXT_CHARACTERS:,} characters")
                elif not isinstance(place, str) or (place and not is_name(place)):
                    refuse("bad_name", "a note's airport must be up to 200 printable characters")
                else:
                    try:
                        time = read_time(item.get("time"), message.arrived)
                        until = None if item.get("until") is None else read_time(item["until"], time)
                    except ValueError:
                        refuse("bad_time", "a note's time and until must be RFC 3339 or an epoch number")
                        continue
                    valid_text = text.strip().encode(errors="replace").decode()
                    notes.append((time, self._name_of(place.upper() if "airport" in item else place), valid_text))
                    ends.append(until)
        return NoteBatch(notes, ends)


def stems(text: str) -> dict[str, str]:
    """Return the English stem of each word that carries meaning, mapped to one spelling of that stem in the text."""
    import snowballstemmer

    words = re.findall(r"[^\W\d_]{3,30}", re.sub(r"https?://\S+", " ", text.lower()))
    words = [word for word in dict.fromkeys(words) if word not in _STOP_WORDS]
    return dict(zip(snowballstemmer.stemmer("english").stemWords(words), words, strict=True))
