"""Chat and mail, through Apprise."""

import asyncio
from collections.abc import Set
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from oddwatch.config.notifiers import AppriseNotifier
from oddwatch.notify.receiver import DeliveryError, Linker, Notification, PartialFailure, PermanentFailure, Receiver
from oddwatch.notify.receivers.apprise.message import ChatMessage, level_of, word
from oddwatch.notify.receivers.apprise.targets import Attempt

if TYPE_CHECKING:
    from apprise import NotifyBase, NotifyFormat

_ROOMS = 3000, 500
"""In bytes: the most for any service, which is what a block holds in Slack; and for a message that was rejected."""
_SEAM = 16
"""For what a service puts between a title and the body."""
_KINDS = {"resolved": "success", "critical": "failure", "warning": "warning", "info": "info"}


def receivers(settings: AppriseNotifier, link: Linker) -> list[Receiver]:
    return [_Address(url, link) for url in settings.addresses()]


@dataclass
class _Address(Receiver):
    """It may hold several services, and each of those several targets."""

    address: str
    link: Linker

    async def send(self, notice: Notification, down: Set[str] = frozenset()) -> None:
        attempts = await asyncio.to_thread(self._try_all, notice, down)
        failed = {target: error for attempt in attempts for target, error in attempt.failed.items()}
        notice.settled |= {target for target, error in failed.items() if isinstance(error, PermanentFailure)}
        missed = {*failed, *(target for attempt in attempts for target in attempt.skipped)} - notice.settled
        reasons = "; ".join(dict.fromkeys(map(str, failed.values()))) or "all its targets are down"
        said = f"the {self.address.partition(':')[0]} service: {reasons}"
        if missed:
            kinds = {type(error) for error in failed.values()}
            kind = kinds.pop() if len(kinds) == 1 else DeliveryError
            error = PartialFailure(said, missed) if notice.settled else kind(said)
            error.wait = max((one.wait for one in failed.values()), default=0)
            raise error
        if failed:
            raise PermanentFailure(said)

    def _try_all(self, notice: Notification, down: Set[str]) -> list[Attempt]:
        from apprise import Apprise, AppriseAsset

        # With neither, Apprise stays on this thread, and leaves the time limit to the outbox.
        services = Apprise(self.address, asset=AppriseAsset(async_mode=False, service_timeout=0))
        return [self._try(service, notice, down) for service in services]

    def _try(self, service: "NotifyBase", notice: Notification, down: Set[str]) -> Attempt:
        attempt, event = Attempt(self.address, service, notice.settled, down), notice.event
        form, sent = service.resolve_format("text"), None
        for room in _ROOMS:
            if service.overflow_mode != "split":
                room = min(room, service.body_maxlen)
            longest_title = service.title_maxlen if _has_title(service) else room // 3
            message = word(event, self.link(event), form.value, longest_title, partial(_fits, service, form, room))
            if sent is None or (message != sent and attempt.reopen_rejected()):
                attempt.send(sent := message, form, _KINDS[level_of(event)])
        return attempt


def _has_title(service: "NotifyBase") -> bool:
    """Apart from the body, with room of its own."""
    return service.title_maxlen > 0 and not service.overflow_amalgamate_title


def _fits(service: "NotifyBase", form: "NotifyFormat", room: int, message: ChatMessage) -> bool:
    """Unless its URL asks, Apprise cuts nothing, and the service rejects what is too long."""
    text = message.body if _has_title(service) else message.title + " " * _SEAM + message.body
    return len(service.dialect_convert(text, form).encode()) <= room
