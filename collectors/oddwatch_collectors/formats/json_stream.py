"""This module yields the JSON objects of a payload, for all the formats that are based on JSON.

A large payload is parsed a piece at a time, since junk can take thirty times its size in memory once parsed.
"""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import msgspec
import numpy as np

from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.lines import lines, normalise

# These sizes are judgements, which bound the memory that parsing takes at one time.
MAX_OBJECT_BYTES = 1 << 20
_PIECE_BYTES = 256 << 10
_QUOTE, _COMMA = b'",'
_MARKS = bytes(byte in b'",[]{}' for byte in range(256))
_DEPTHS = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)
_STARTS = b'{["-0123456789tfnNI\xef'
_ARRAY = re.compile(rb"\s*\[")
_RAW_ITEMS = msgspec.json.Decoder(list[msgspec.Raw])

KeyPath = tuple[str, ...]


def json_objects(payload: bytes, refuse: WorkBudget, within: KeyPath = ()) -> Iterable[dict[str, Any]]:
    """Return the objects of a payload that holds one object, an array of objects, or an object on each line.

    An object that has an array under the nested keys `within` stands for that array. Whatever is not an object is
    refused.
    """
    refuse.begin(len(payload))
    whole = _items(payload, refuse, within)
    if whole is None and (normalised := normalise(payload)) is not payload:
        payload = normalised
        whole = _items(payload, refuse, within)
    return _by_line(payload, refuse, within) if whole is None else whole


def _by_line(payload: bytes, refuse: WorkBudget, within: KeyPath) -> Iterator[dict[str, Any]]:
    for line in lines(payload, refuse, len(payload)):
        if line[0] not in _STARTS or (items := _items(line, refuse, within)) is None:
            refuse("malformed", f"not JSON: {quote(line)}")
        else:
            yield from items


def _loads(text: bytes) -> object:
    try:
        return msgspec.json.decode(text)
    except (ValueError, RecursionError):
        # Python's slower parser accepts NaN, Infinity, a byte-order mark and UTF-16, all of which senders produce.
        return json.loads(text)


def _items(text: bytes, refuse: WorkBudget, within: KeyPath) -> Iterable[dict[str, Any]] | None:
    """Return the objects in the text, or None unless the text is one JSON document."""
    if len(text) > MAX_OBJECT_BYTES:
        return _large(text, refuse, within) if _is_json(text) else None
    try:
        document = _loads(text)
    except (ValueError, RecursionError):
        return None
    refuse.work += 3 + text.count(b",") + 2 * text.count(b"[")
    if isinstance(document, dict) and not (within and within[0] in document):
        return (document,)
    return _objects(document if isinstance(document, list) else [document], refuse, within)


def _objects(items: list[Any], refuse: WorkBudget, within: KeyPath) -> Iterator[dict[str, Any]]:
    for index, item in enumerate(items):
        if not refuse.allows():
            return refuse.give_up(len(items) - index, "items")
        inner = item
        for key in within:
            inner = inner.get(key) if isinstance(inner, dict) else None
        if within and isinstance(inner, list):
            yield from _objects(inner, refuse, ())
        elif isinstance(item, dict):
            yield item
        else:
            refuse("malformed", f"expected an object, found a JSON {type(item).__name__}")


def _is_json(text: bytes) -> bool:
    """Return whether the text is one JSON document, allowing NaN and Infinity, without building any object."""
    for lenient in (False, True):
        with suppress(ValueError, RecursionError):
            msgspec.json.decode(
                text.replace(b"NaN", b"1").replace(b"Infinity", b"1") if lenient else text, type=msgspec.Raw
            )
            return True
    return False


@cache
def _holder(key: str) -> type[msgspec.Struct]:
    """Return a struct type that picks one key out of an object, and leaves the key's value unparsed."""
    return msgspec.defstruct("Holder", [(key, msgspec.Raw)])


def _large(text: bytes, refuse: WorkBudget, within: KeyPath) -> Iterator[dict[str, Any]]:
    """Yield the objects of a large JSON document, parsing a few items of its array at a time."""
    if within and not _ARRAY.match(text):
        with suppress(ValueError, RecursionError):
            inner: Any = text
            for key in within:
                inner = getattr(msgspec.json.decode(inner, type=_holder(key)), key)
            text = bytes(inner)
            within = ()
    pieces = _pieces(text) if _ARRAY.match(text) else iter([(0, len(text), 1)])
    for start, stop, count in pieces:
        if not refuse.allows():
            return refuse.give_up(count + sum(more for *_, more in pieces), "items")
        if stop - start > MAX_OBJECT_BYTES:
            refuse("too_large", f"a JSON value is over {MAX_OBJECT_BYTES:,} bytes: {quote(text[start : start + 99])}")
        elif (items := _items(b"[%b]" % text[start:stop], refuse, within)) is None:
            refuse("malformed", f"not JSON: {quote(text[start:stop])}", count)
        else:
            yield from items


def raw_items(array: bytes, refuse: WorkBudget) -> Iterator[msgspec.Raw]:
    """Yield an array's items unparsed, until the work budget runs out. `array` must be valid JSON of some type."""
    if not _ARRAY.match(array):
        return refuse("malformed", f"expected an array, found {quote(array)}")
    pieces = _pieces(array) if len(array) > _PIECE_BYTES else iter([(array.index(b"[") + 1, array.rindex(b"]"), 0)])
    for start, stop, _ in pieces:
        items = _RAW_ITEMS.decode(b"[%b]" % array[start:stop])
        for index, item in enumerate(items):
            if not refuse.allows(4):
                return refuse.give_up(len(items) - index + sum(count for *_, count in pieces), "items")
            yield item
    return None


def _pieces(array: bytes) -> Iterator[tuple[int, int, int]]:
    """Split a valid array into runs of items, and yield each run's start, stop and number of items.

    A long item is a run of its own.
    """
    bare = array.replace(b"\\\\", b"  ").replace(b'\\"', b"  ") if b"\\" in array else array
    start = array.index(b"[") + 1
    end = array.rindex(b"]")
    depth = 0
    quoted = False
    for at in range(start, end, _PIECE_BYTES):
        block = bare[at : min(at + _PIECE_BYTES, end)]
        places = np.flatnonzero(np.frombuffer(block.translate(_MARKS), bool))
        if not len(places):
            continue
        marks = np.frombuffer(block, np.uint8).take(places)
        outside = np.logical_xor.accumulate(marks == _QUOTE) == quoted
        depths = np.cumsum(_DEPTHS.take(marks) * outside, dtype=np.int32)
        commas = places[(marks == _COMMA) & outside & (depths == -depth)]
        depth += int(depths[-1])
        quoted = not outside[-1]
        if len(commas):
            first = at + int(commas[0])
            last = at + int(commas[-1])
            yield start, first, 1
            if last > first:
                yield first + 1, last, len(commas) - 1
            start = last + 1
    yield start, end, 1
