"""Chat and mail, through Apprise."""

import asyncio
import re
from dataclasses import dataclass

from oddwatch.config.notifiers import AppriseNotifier
from oddwatch.notify.receiver import DeliveryError, Linker, Notice, Receiver

_LOOKALIKES = str.maketrans("<>[]`*~|@&", "\u2039\u203a\uff3b\uff3d\u02cb\u2217\u223c\u2223\uff20\uff06")


def defuse(text: str) -> str:
    """Stop a node's name from becoming a mention, a link or markup, in whichever dialect a service speaks.

    Escaping differs from one service to the next, so the characters are replaced by their look-alikes.
    """
    text = re.sub(r"(?<![^\W_])_|_(?![^\W_])", "\uff3f", text.translate(_LOOKALIKES))
    return text.replace("://", "\uff1a//")


def receivers(settings: AppriseNotifier, link: Linker) -> list[Receiver]:
    return [_Service(url, link) for url in settings.addresses()]


@dataclass
class _Service(Receiver):
    url: str
    link: Linker

    async def send(self, notice: Notice) -> None:
        if not await asyncio.to_thread(self._notify, notice):
            raise DeliveryError(f"the {self.url.partition(':')[0]} service did not take the message")

    def _notify(self, notice: Notice) -> bool:
        from apprise import Apprise, NotifyFormat, NotifyType

        event = notice.event
        level = "resolved" if event.state == "resolved" else event.severity
        kinds = {"resolved": NotifyType.SUCCESS, "critical": NotifyType.FAILURE, "warning": NotifyType.WARNING}
        subject = event.entities[0] if event.entities else event.labels["subject"]
        lines = [event.summary, *(event.details[1:] if event.state == "firing" else ())]
        return bool(
            Apprise(self.url).notify(
                title=defuse(f"{level.upper()}: {event.kind} on {subject} ({event.stream})"),
                body="\n".join([*map(defuse, lines), self.link(event)]),
                notify_type=kinds.get(level, NotifyType.INFO),
                body_format=NotifyFormat.TEXT,
            )
        )
