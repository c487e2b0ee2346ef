"""What every place that notices go to has in common."""

from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

import msgspec

from oddwatch.config.server import is_loopback
from oddwatch.terms.event import AlertEvent
from oddwatch.terms.finding import Severity
from oddwatch_collectors.web import FetchError, WebLogin, fetch

_REJECTIONS = {400, 413, 415, 422}
"""Statuses that blame the message. Any other may pass, or be mended by the operator."""


class Notice(msgspec.Struct):
    event: AlertEvent
    previous: Severity | None = None
    """What this receiver was last told of the alert."""


class DeliveryError(Exception):
    """The message holds no secret. A permanent error is not retried, since it would block all behind it."""

    def __init__(self, message: str, *, permanent: bool = False) -> None:
        super().__init__(message)
        self.permanent = permanent


class Receiver:
    """One place that notices go to, in order."""

    refresh_interval: float | None = None

    async def send(self, notice: Notice) -> None:
        """Raises DeliveryError."""
        raise NotImplementedError

    async def refresh(self, firing: list[AlertEvent]) -> None:
        """For a receiver that forgets an alert unless it is told again."""


Linker = Callable[[AlertEvent], str]
"""Gives the full address of an alert on the dashboard."""


def outgoing(event: AlertEvent, link: Linker) -> dict[str, Any]:
    return event.record() | {"url": link(event)}


async def post(login: WebLogin, url: str, body: object) -> None:
    try:
        async with login.http_client(proxies=not is_loopback(urlsplit(url).hostname or "")) as client:
            await fetch(client, "POST", url, msgspec.json.encode(body), content_type="application/json")
    except FetchError as error:
        raise DeliveryError(str(error), permanent=error.status in _REJECTIONS) from None
