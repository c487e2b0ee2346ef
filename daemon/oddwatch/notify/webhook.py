"""POST each alert event as JSON."""

from dataclasses import dataclass

from oddwatch.config.notifiers import WebhookNotifier
from oddwatch.notify.receiver import Linker, Notice, Receiver, outgoing, post


def receivers(settings: WebhookNotifier, link: Linker) -> list[Receiver]:
    return [_Webhook(settings, link)]


@dataclass
class _Webhook(Receiver):
    settings: WebhookNotifier
    link: Linker

    async def send(self, notice: Notice) -> None:
        await post(self.settings, self.settings.url.get_secret_value(), outgoing(notice.event, self.link))
