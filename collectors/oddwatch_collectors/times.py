"""This module parses and formats times and durations, and defines the time constants of the whole project.

Everywhere else, a time is a whole number of milliseconds since the epoch.
"""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
EARLIEST, LATEST = -30_610_224_000_000, 253_370_764_800_000
"""A valid time lies between these, the starts of the years 1000 and 9999, in milliseconds since the epoch."""

_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE]\+?\d+)?", re.ASCII)
_YEAR_MONTH = re.compile(r"([12]\d{3})(?:-(\d\d))?", re.ASCII)
_BASIC_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", re.ASCII)
_DURATION = re.compile(r"(\d+(?:\.\d+)?)\s*(ms|s|m|h|d|w)", re.ASCII)
MINUTE_S, HOUR_S, DAY_S = 60.0, 3600.0, 86_400.0
SECOND_MS, MINUTE_MS, HOUR_MS, DAY_MS = 1000, 60_000, 3_600_000, 86_400_000

_YEAR_S = 365.25 * DAY_S
_UNIT_S = {"ms": 0.001, "s": 1, "m": MINUTE_S, "h": HOUR_S, "d": DAY_S, "w": 7 * DAY_S}


def from_datetime(moment: datetime, zone: tzinfo = UTC) -> int:
    """Return a moment in milliseconds since the epoch. `zone` applies if the moment has no zone of its own."""
    return _in_range((moment.replace(tzinfo=moment.tzinfo or zone) - _EPOCH) // _MILLISECOND)


def from_epoch(number: float) -> int:
    """Return an epoch time in milliseconds. The number's size tells whether it is in s, ms, µs or ns."""
    size = abs(number)
    if not size < 1e20:
        raise ValueError("out of range")
    if size < 1e11:
        return _in_range(round(number * 1000))
    if size < 1e14:
        return _in_range(int(number // 1))
    if size < 1e17:
        return _in_range(int(number // 1000))
    return _in_range(int(number // 1_000_000))


def parse_time(text: str, zone: tzinfo = UTC) -> int:
    """Return the milliseconds since the epoch of ISO 8601 text, an epoch number, or the start of a year or month.

    Any other text raises ValueError.
    """
    text = text.strip()
    if match := _YEAR_MONTH.fullmatch(text):
        return from_datetime(datetime(int(match[1]), int(match[2] or 1), 1, tzinfo=zone))
    if _NUMBER.fullmatch(text) and not _BASIC_DATE.fullmatch(text):
        return from_epoch(int(text) if text.isdigit() else float(text))
    return from_datetime(datetime.fromisoformat(re.sub(r"\s*(UTC|GMT|z)$", "Z", text)), zone)


def format_time(milliseconds: int) -> str:
    """Return a time as RFC 3339 text in UTC."""
    moment = _EPOCH + milliseconds * _MILLISECOND
    return moment.isoformat(timespec="milliseconds" if milliseconds % 1000 else "seconds")[:-6] + "Z"


def parse_duration(text: str) -> float:
    """Return the seconds in text such as `90s`, `5m` or `1h30m`. Raises ValueError."""
    parts = _DURATION.findall(text)
    if not parts or _DURATION.sub("", text).strip():
        raise ValueError('expected a duration such as "30s", "5m", "1h30m" or "7d"')
    return sum(float(amount) * _UNIT_S[unit] for amount, unit in parts)


def format_duration(seconds: float) -> str:
    """Return a duration as text for a sentence, in the largest unit of which it has at least two."""
    for size, unit in ((_YEAR_S, "years"), (DAY_S, "days"), (HOUR_S, "h"), (MINUTE_S, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.2g} s"


def _in_range(milliseconds: int) -> int:
    if not EARLIEST <= milliseconds <= LATEST:
        raise ValueError("out of range")
    return milliseconds


def now_ms() -> int:
    return time.time_ns() // 1_000_000
