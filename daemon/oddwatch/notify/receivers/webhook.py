"""POST each alert event as JSON."""

from collections.abc import Set

from oddwatch.config.notifiers import WebhookNotifier
from oddwatch.notify.receiver import Linker, Notification, Receiver
from oddwatch.notify.receivers.http import Endpoint
from oddwatch.notify.truncate import MAX_RECORD, record_of, send_fitted


def receivers(settings: WebhookNotifier, link: Linker) -> list[Receiver]:
    return [_Webhook(settings, link)]


class _Webhook(Receiver):
    def __init__(self, settings: WebhookNotifier, link: Linker) -> None:
        self.address, self._link = settings.url.get_secret_value(), link
        self._endpoint = Endpoint(settings, self.address)

    async def send(self, notice: Notification, down: Set[str] = frozenset()) -> None:
        await send_fitted(record_of(notice.event, self._link), MAX_RECORD, self._endpoint.post)

    async def close(self) -> None:
        await self._endpoint.close()
