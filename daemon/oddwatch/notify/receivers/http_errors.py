"""This module turns a receiver's HTTP reply into a `DeliveryError` of the right class, with secrets redacted."""

import re
import time
from collections.abc import Iterable, Mapping
from email.utils import mktime_tz, parsedate_tz
from urllib.parse import unquote

from oddwatch.notify.receiver import AmbiguousFailure, DeliveryError, PermanentFailure, TooLarge
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import MINUTE_S

# The bounds in this module are judgements.
MAX_RETRY_AFTER_S = 5 * MINUTE_S
"""A longer Retry-After is cut to this, so that a wrong header cannot hold up alerts for hours."""
MAX_REASON_BYTES = 4096
"""Only this much of a reply's body is read for the reason."""
_MAX_QUOTED_CHARACTERS = 200
_MAX_WHOLE_WORD_CHARACTERS = 7
"""A part of a secret that is no longer than this is redacted only as a whole word, since it may occur by chance."""
_LOOKS_LIKE_TOKEN = r"(?=[\w-]*\d)[\w-]{24,}"

_PERMANENT_STATUSES = {400: PermanentFailure, 413: TooLarge, 415: PermanentFailure, 422: PermanentFailure}
"""These statuses blame the notification itself."""
_OUTAGE_STATUSES = (401, 404, 408, 429)
"""These statuses, and all above 500, would be the reply to any notification."""


def error_for_reply(status: int, headers: Mapping[str, str], body: bytes, secrets: Iterable[str]) -> DeliveryError:
    """Return the error that a reply means, given that the delivery has failed.

    Any status is allowed, since some services refuse a message under status 200 and say so only in the body.
    """
    is_outage = status in _OUTAGE_STATUSES or status > 500
    error_class = DeliveryError if is_outage else _PERMANENT_STATUSES.get(status, AmbiguousFailure)
    error = error_class(f"HTTP status {status}{redacted_reason(body, secrets)}")
    error.retry_after_s = _retry_after(headers)
    return error


def redacted_reason(body: bytes, secrets: Iterable[str]) -> str:
    """Return a colon and the quoted start of a reply's body, without tags or secrets, or "" if no text is left.

    A reply may repeat any part of the URL or the login, or a token that was obtained with them.
    """
    text = re.sub(r"<[^<>@]*>", " ", body[:MAX_REASON_BYTES].decode(errors="replace"))
    values = " ".join(re.sub(r"^\w+://|[?&]\w+=", " ", secret) for secret in secrets)
    parts = sorted({*re.findall(r"[\w.~-]+", f"{values} {unquote(values)}")}, key=len, reverse=True)
    patterns = [
        re.escape(part) if len(part) > _MAX_WHOLE_WORD_CHARACTERS else rf"(?<!\w){re.escape(part)}(?!\w)"
        for part in parts
    ]
    text = " ".join(re.sub("|".join([*patterns, _LOOKS_LIKE_TOKEN]), "***", text).split())
    return f": {quote(text, _MAX_QUOTED_CHARACTERS)}" if text else ""


def _retry_after(headers: Mapping[str, str]) -> float:
    """Return the seconds that the Retry-After header asks for, or 0 if the header is missing or malformed."""
    header = headers.get("retry-after", "")
    if re.fullmatch(r"\d+(\.\d+)?", header, re.ASCII):
        return min(float(header), MAX_RETRY_AFTER_S)
    # A date is compared with the receiver's own clock, which need not agree with this machine's.
    now = _parse_http_date(headers.get("date", "")) or time.time()
    retry_at = _parse_http_date(header) or now
    return min(max(retry_at - now, 0.0), MAX_RETRY_AFTER_S)


def _parse_http_date(date: str) -> float | None:
    """Return the date in seconds since the epoch, or None if it is malformed."""
    try:
        return mktime_tz(parts) if (parts := parsedate_tz(date)) else None
    except (ValueError, OverflowError):
        return None
