"""The replies that Apprise gets. It tells its caller only whether all went well, and has no hook for more.

So the calls by which its services speak are wrapped. Outside `overhear`, they do just what they did.
"""

import smtplib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import TYPE_CHECKING, Any

from oddwatch.notify.receiver import DeliveryError, PermanentFailure
from oddwatch.notify.receivers.http_errors import reason, refusal

if TYPE_CHECKING:
    from requests import Response


class PartlyAccepted(PermanentFailure):
    """The message went to some, as a mail may when a copy is refused. Another try would repeat it to them."""


_listener: ContextVar[tuple[str, Callable[[DeliveryError], None]]] = ContextVar("listener")


@contextmanager
def overhear(url: str, hear: Callable[[DeliveryError], None]) -> Iterator[None]:
    """`hear` is given what each reply means, should Apprise take it for a failure."""
    _wrap()
    token = _listener.set((url, hear))
    try:
        yield
    finally:
        _listener.reset(token)


@cache
def _wrap() -> None:
    from requests import Session

    _watch(Session, "send", _tell_http)
    _watch(smtplib.SMTP, "sendmail", _tell_refused)
    for name in ("connect", "starttls", "login"):
        _watch(smtplib.SMTP, name, None)


def _watch(owner: type, name: str, tell: Callable[[Any, dict[str, Any]], None] | None) -> None:
    original = getattr(owner, name)

    @wraps(original)
    def watched(*arguments: Any, **options: Any) -> Any:
        if _listener.get(None) is None:
            return original(*arguments, **options)
        try:
            result = original(*arguments, **options)
        except OSError as error:
            _tell_failure(error)
            raise
        if tell:
            tell(result, options)
        return result

    setattr(owner, name, watched)


def _tell_http(reply: "Response", options: dict[str, Any]) -> None:
    url, hear = _listener.get()
    login = str(reply.request.headers.get("authorization", "")).partition(" ")[2]
    # A service that streams the reply does so to bound it.
    hear(refusal(reply.status_code, reply.headers, b"" if options.get("stream") else reply.content, [url, login]))


def _tell_refused(recipients: dict[str, tuple[int, bytes]], options: dict[str, Any]) -> None:
    for code, text in recipients.values():
        _tell_smtp(PartlyAccepted, code, text)


def _tell_failure(error: OSError) -> None:
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        _tell_smtp(DeliveryError, *next(iter(error.recipients.values())))
    elif isinstance(error, smtplib.SMTPResponseException):
        # 552 is for size, and may come before the text does.
        final = error.smtp_code == 552 or (isinstance(error, smtplib.SMTPDataError) and error.smtp_code >= 500)
        _tell_smtp(PermanentFailure if final else DeliveryError, error.smtp_code, error.smtp_error)
    else:
        _listener.get()[1](DeliveryError(type(error).__name__))


def _tell_smtp(kind: type[DeliveryError], code: int, text: bytes | str) -> None:
    url, hear = _listener.get()
    hear(kind(f"SMTP status {code}{reason(text.encode() if isinstance(text, str) else text, [url])}"))
