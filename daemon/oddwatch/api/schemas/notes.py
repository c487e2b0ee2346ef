"""This schema says how many notes and tags a records stream has, of which its lists may show only a part."""

from typing_extensions import TypedDict


class NoteCountsJson(TypedDict):
    """These counts are of the notes that pass a query's filters."""

    notes: int
    tagged: int
    """Tags are counted in this many of the notes, which are the latest."""
    tags: int
    """Those notes have this many distinct word stems."""
