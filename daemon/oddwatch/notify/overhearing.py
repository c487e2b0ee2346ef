"""The replies that Apprise gets. It tells its caller only whether all went well, and has no hook for more.

So the two calls by which its services speak are wrapped. Outside `overhear`, they do just what they did.
"""

import smtplib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from oddwatch.notify.receiver import DeliveryError, Rejected, TooLarge
from oddwatch.notify.replies import reason, refusal


class Taken(Rejected):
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


def _tell(meaning: Callable[[str], DeliveryError]) -> None:
    if listener := _listener.get(None):
        url, hear = listener
        hear(meaning(url))


@cache
def _wrap() -> None:
    from requests import Response, Session

    send, sendmail = Session.send, smtplib.SMTP.sendmail

    def send_overheard(*arguments: Any, **options: Any) -> Response:
        try:
            reply = send(*arguments, **options)
        except OSError as error:
            name = type(error).__name__
            _tell(lambda _: DeliveryError(name))
            raise
        login = str(reply.request.headers.get("authorization", "")).partition(" ")[2]
        # A service that streams the reply does so to bound it.
        body = b"" if options.get("stream") else reply.content
        _tell(lambda url: refusal(reply.status_code, reply.headers, body, [url, login]))
        return reply

    def sendmail_overheard(*arguments: Any, **options: Any) -> dict[str, tuple[int, bytes]]:
        try:
            refused = sendmail(*arguments, **options)
        except smtplib.SMTPRecipientsRefused as error:
            _tell_smtp(DeliveryError, *next(iter(error.recipients.values())))
            raise
        except smtplib.SMTPResponseException as error:
            final = isinstance(error, smtplib.SMTPDataError) and error.smtp_code >= 500
            kind = TooLarge if error.smtp_code == 552 else Rejected if final else DeliveryError
            _tell_smtp(kind, error.smtp_code, error.smtp_error)
            raise
        for code, text in refused.values():
            _tell_smtp(Taken, code, text)
        return refused

    Session.send, smtplib.SMTP.sendmail = send_overheard, sendmail_overheard  # type: ignore[method-assign]


def _tell_smtp(kind: type[DeliveryError], code: int, text: bytes | str) -> None:
    said = text.encode() if isinstance(text, str) else text
    _tell(lambda url: kind(f"SMTP status {code}{reason(said, [url])}"))
