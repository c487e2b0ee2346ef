"""The lines of a payload, one at a time."""

import json
import re
from collections.abc import Iterator

from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote

MAX_LINE = 64 << 10
_LINE = re.compile(rb"\s*([^\n]*)")


def plain(payload: bytes) -> bytes:
    """With no byte-order mark, UTF-16 as UTF-8, and every kind of line end as a newline."""
    encoding = json.detect_encoding(payload)
    if not encoding.startswith("utf-8"):
        payload = payload.decode(encoding, "replace").encode()
    payload = payload.removeprefix(b"\xef\xbb\xbf")
    return payload.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in payload else payload


def count_lines(payload: bytes, start: int = 0) -> int:
    return payload.count(b"\n", start) + (start < len(payload) and not payload.endswith(b"\n"))


def lines(payload: bytes, refuse: WorkBudget, longest: int = MAX_LINE) -> Iterator[bytes]:
    """Those that are not blank, for as long as patience lasts."""
    refuse.begin(len(payload))
    for match in _LINE.finditer(payload):
        if not (line := match[1]):
            return
        if not refuse.allows(2):
            return refuse.give_up(count_lines(payload, match.start(1)), "lines")
        if len(line) > longest:
            refuse("too_large", f"a line is over {longest:,} bytes: {quote(line)}")
        else:
            yield line
