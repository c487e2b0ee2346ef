"""This module reports the HTTP and SMTP replies that an Apprise service gets.

Apprise tells its caller only whether a message was sent. The sender also needs to know why not, and when to retry. So
the service objects that Oddwatch has made are given HTTP and SMTP clients which report each reply as a
`DeliveryError`. This relies on how Apprise's plugins are written, so pyproject.toml bounds its version.
"""

import smtplib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import requests
from apprise import NotifyBase
from apprise.plugins.email.smtp import AppriseSMTPController

from oddwatch.notify.receiver import DeliveryError, PermanentFailure
from oddwatch.notify.receivers.apprise.subclassing import Subclasser
from oddwatch.notify.receivers.http_errors import error_for_reply, redacted_reason

_HTTP_FUNCTIONS = ("request", "get", "post", "put", "patch", "delete")
# These reply codes are from RFC 5321.
_SMTP_TOO_LARGE = 552
_SMTP_FIRST_PERMANENT = 500


class PartlyAccepted(PermanentFailure):
    """The message reached only some recipients, as when a mail's copy is refused. A retry would repeat it to them."""


class _Listener(NamedTuple):
    url: str
    report: Callable[[DeliveryError], None]


_NO_LISTENER = _Listener("", lambda _: None)
_listener = ContextVar("listener", default=_NO_LISTENER)
"""Each thread has its own listener, so receivers that send at the same time do not get each other's replies."""


def instrument(service: NotifyBase) -> None:
    """Make one service object report its replies to `listen`. Other objects of its class are not affected."""
    # A service may leave a request to a helper object, as FCM does to get its OAuth token.
    helpers = [value for value in vars(service).values() if type(value).__module__.startswith("apprise.plugins.")]
    for part in (service, *helpers):
        subclass = _SERVICES.subclass(type(part))
        if subclass is not type(part):
            part.__class__ = subclass


@contextmanager
def listen(url: str, report: Callable[[DeliveryError], None]) -> Iterator[None]:
    """Call `report` for each reply that an instrumented service gets on this thread, with the secrets of `url` removed.

    A successful HTTP reply is reported too, since some services refuse a message under status 200. The caller uses the
    error only if Apprise says that the message was not sent.
    """
    token = _listener.set(_Listener(url, report))
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def _reporting_failures() -> Iterator[None]:
    """Report an error of `requests` or `smtplib`, which are all subclasses of OSError, and raise it again."""
    try:
        yield
    except smtplib.SMTPRecipientsRefused as error:
        _report_smtp(DeliveryError, *next(iter(error.recipients.values())))
        raise
    except smtplib.SMTPResponseException as error:
        content_rejected = isinstance(error, smtplib.SMTPDataError) and error.smtp_code >= _SMTP_FIRST_PERMANENT
        # A server may refuse a mail for its size before the content has been sent.
        is_permanent = content_rejected or error.smtp_code == _SMTP_TOO_LARGE
        _report_smtp(PermanentFailure if is_permanent else DeliveryError, error.smtp_code, error.smtp_error)
        raise
    except OSError as error:
        _listener.get().report(DeliveryError(type(error).__name__))
        raise


def _report_smtp(error_class: type[DeliveryError], code: int, text: bytes | str) -> None:
    url, report = _listener.get()
    body = text.encode() if isinstance(text, str) else text
    report(error_class(f"SMTP status {code}{redacted_reason(body, [url])}"))


class _ReportingSession(requests.Session):
    def send(self, request: requests.PreparedRequest, **options: Any) -> requests.Response:
        with _reporting_failures():
            reply = super().send(request, **options)
        url, report = _listener.get()
        credentials = str(reply.request.headers.get("authorization", "")).partition(" ")[2]
        # A service streams a reply in order to bound its size, so that body is not read here.
        body = b"" if options.get("stream") else reply.content
        report(error_for_reply(reply.status_code, reply.headers, body, [url, credentials]))
        return reply


def _in_new_session(function: str, /, *arguments: Any, **options: Any) -> Any:
    """Do what the function of this name in `requests` does, in a session that reports its replies."""
    with _ReportingSession() as session:
        return getattr(session, function)(*arguments, **options)


class _ReportingSmtp(smtplib.SMTP):
    def connect(self, *arguments: Any, **options: Any) -> Any:
        with _reporting_failures():
            return super().connect(*arguments, **options)

    def starttls(self, *arguments: Any, **options: Any) -> Any:
        with _reporting_failures():
            return super().starttls(*arguments, **options)

    def login(self, *arguments: Any, **options: Any) -> Any:
        with _reporting_failures():
            return super().login(*arguments, **options)

    def sendmail(self, *arguments: Any, **options: Any) -> Any:
        with _reporting_failures():
            refused = super().sendmail(*arguments, **options)
        for code, text in refused.values():
            _report_smtp(PartlyAccepted, code, text)
        return refused


class _ReportingSmtpSsl(_ReportingSmtp, smtplib.SMTP_SSL):
    pass


# These two objects stand in for the modules `requests` and `smtplib` in the methods of an instrumented service.
_REQUESTS = SimpleNamespace(**vars(requests) | {name: partial(_in_new_session, name) for name in _HTTP_FUNCTIONS})
_SMTPLIB = SimpleNamespace(**vars(smtplib) | {"SMTP": _ReportingSmtp, "SMTP_SSL": _ReportingSmtpSsl})

_SMTP_CONTROLLER = Subclasser({"smtplib": _SMTPLIB}).subclass(AppriseSMTPController)
_SERVICES = Subclasser({"requests": _REQUESTS, "AppriseSMTPController": _SMTP_CONTROLLER})
