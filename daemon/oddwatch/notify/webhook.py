"""POST each alert event as JSON."""

from collections.abc import Set
from dataclasses import dataclass
from functools import partial

from oddwatch.config.notifiers import WebhookNotifier
from oddwatch.notify.fitting import MAX_RECORD, record_of, send_fitted
from oddwatch.notify.receiver import Linker, Notice, Receiver
from oddwatch.notify.web import post


def receivers(settings: WebhookNotifier, link: Linker) -> list[Receiver]:
    return [_Webhook(settings, link)]


@dataclass
class _Webhook(Receiver):
    settings: WebhookNotifier
    link: Linker

    async def send(self, notice: Notice, down: Set[str] = frozenset()) -> None:
        send = partial(post, self.settings, self.settings.url.get_secret_value())
        await send_fitted(record_of(notice.event, self.link), MAX_RECORD, send)
