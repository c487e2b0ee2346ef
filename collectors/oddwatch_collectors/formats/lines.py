"""This module normalises the text of a payload and splits it into lines, within a decoder's work budget."""

import json
import re
from collections.abc import Iterator

from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote

MAX_LINE_BYTES = 64 << 10
"""A longer line is refused. The limit is a judgement, which bounds the work that one line can cause."""
_LINE = re.compile(rb"\s*([^\n]*)")


def normalise(payload: bytes) -> bytes:
    """Return the payload as UTF-8, with no byte-order mark and with every kind of line end as a newline."""
    encoding = json.detect_encoding(payload)
    if not encoding.startswith("utf-8"):
        payload = payload.decode(encoding, "replace").encode()
    payload = payload.removeprefix(b"\xef\xbb\xbf")
    return payload.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in payload else payload


def count_lines(payload: bytes, start: int = 0) -> int:
    """Return the number of lines from the offset `start` on, counting a last line that has no newline."""
    count = payload.count(b"\n", start)
    if start < len(payload) and not payload.endswith(b"\n"):
        count += 1
    return count


def lines(payload: bytes, refuse: WorkBudget, max_bytes: int = MAX_LINE_BYTES) -> Iterator[bytes]:
    """Yield the lines that are not blank until the work budget runs out, and refuse those over `max_bytes`."""
    refuse.begin(len(payload))
    for match in _LINE.finditer(payload):
        if not (line := match[1]):
            return
        if not refuse.allows(2):
            return refuse.give_up(count_lines(payload, match.start(1)), "lines")
        if len(line) > max_bytes:
            refuse("too_large", f"a line is over {max_bytes:,} bytes: {quote(line)}")
        else:
            yield line
