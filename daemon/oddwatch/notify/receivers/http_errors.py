"""What a receiver's refusal means for the notice, and how to tell of it without giving away a secret."""

import re
import time
from collections.abc import Iterable, Mapping
from email.utils import mktime_tz, parsedate_tz
from urllib.parse import unquote

from oddwatch.notify.receiver import AmbiguousFailure, DeliveryError, PermanentFailure, TooLarge
from oddwatch_collectors.errors import quote

MAX_WAIT = 300.0
REASON_BYTES = 4096
_BLAME = {400: PermanentFailure, 413: TooLarge, 415: PermanentFailure, 422: PermanentFailure}
_OUTAGES = (401, 404, 408, 429)


def refusal(status: int, headers: Mapping[str, str], body: bytes, secrets: Iterable[str]) -> DeliveryError:
    """Of an HTTP reply. Some services refuse under status 200, and say so only in the body."""
    kind = DeliveryError if status in _OUTAGES or status > 500 else _BLAME.get(status, AmbiguousFailure)
    error = kind(f"HTTP status {status}{reason(body, secrets)}")
    error.wait = _retry_after(headers)
    return error


def reason(body: bytes, secrets: Iterable[str]) -> str:
    """A reply may quote any part of the address or the login, or a token that was got with them."""
    text = re.sub(r"<[^<>@]*>", " ", body[:REASON_BYTES].decode(errors="replace"))
    values = " ".join(re.sub(r"^\w+://|[?&]\w+=", " ", secret) for secret in secrets)
    parts = sorted({*re.findall(r"[\w.~-]+", f"{values} {unquote(values)}")}, key=len, reverse=True)
    patterns = [re.escape(part) if len(part) > 7 else rf"(?<!\w){re.escape(part)}(?!\w)" for part in parts]
    text = " ".join(re.sub("|".join([*patterns, r"(?=[\w-]*\d)[\w-]{24,}"]), "***", text).split())
    return f": {quote(text, 200)}" if text else ""


def _retry_after(headers: Mapping[str, str]) -> float:
    given = headers.get("retry-after", "")
    if re.fullmatch(r"\d+(\.\d+)?", given, re.ASCII):
        return min(float(given), MAX_WAIT)
    # By the receiver's own clock, which need not agree with this one.
    then, now = _moment(given), _moment(headers.get("date", "")) or time.time()
    return min(max((then or now) - now, 0.0), MAX_WAIT)


def _moment(date: str) -> float | None:
    try:
        return mktime_tz(parts) if (parts := parsedate_tz(date)) else None
    except (ValueError, OverflowError):
        return None
