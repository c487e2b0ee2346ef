"""This module sends one message to the targets of an Apprise service, and records the result for each target.

A target is a channel or a recipient. A service calls its own `is_delivered` before each target, and `mark_delivered`
after a success. Apprise remembers those marks only during one call, so `SendAttempt` answers both from the
notification's stored marks. A retry then reaches only the targets that still lack the message.
"""

import hashlib
from collections.abc import Set
from typing import Any

from apprise import Apprise, NotifyBase

from oddwatch.notify.receiver import DeliveryError, PermanentFailure
from oddwatch.notify.receivers.apprise.message import ChatMessage
from oddwatch.notify.receivers.apprise.replies import PartlyAccepted, instrument, listen


class SendAttempt:
    """`SendAttempt` is one try to send a notification through one service. It names each target by a digest."""

    def __init__(self, url: str, service: NotifyBase, settled: set[str], down: Set[str]) -> None:
        """Take over `service`, which must serve no other attempt. The targets in `settled` and `down` are skipped.

        `settled` grows as targets accept the message, so an attempt that times out repeats the message to none.
        """
        self.failed: dict[str, DeliveryError] = {}
        """This maps each target that did not accept the message to the error."""
        self.skipped: set[str] = set()
        """These targets still need the message, and were left out because they are down."""
        self._url = url
        self._service = service
        self._settled = settled
        self._down = down
        self._service_id = service.url_id()  # type: ignore[no-untyped-call]
        self._whole_service = _digest(service.url())  # type: ignore[no-untyped-call]
        """This name stands for the service as a whole, which is the only target of many services."""
        self._current_target = self._whole_service
        self._piece = 0
        self._has_targets = False
        self._last_replies: dict[str, DeliveryError | None] = {}
        """This maps each target that was tried to its last reply, if it got one."""
        instrument(service)
        vars(service).update(is_delivered=self._is_delivered, mark_delivered=self._mark_delivered, retry=0)

    def send(self, message: ChatMessage, body_format: str, notify_type: str) -> None:
        """Send the message until each target has accepted it, has failed or has been skipped. This blocks."""
        while self._begin(self._whole_service):
            self._piece = 0
            self._has_targets = False
            with listen(self._url, self._record_reply):
                sent = Apprise(self._service).notify(message.body, message.title, notify_type, body_format=body_format)
            newly_failed = self._last_replies.keys() - self._settled - self.failed.keys() - {self._whole_service}
            if not sent and (newly_failed or not self._has_targets):
                # A service may stop at its first failure, so it is called again without the targets that failed.
                for target in newly_failed or {self._whole_service}:
                    self.failed[target] = self._last_replies[target] or DeliveryError("it did not take the message")
            elif self.failed or self.skipped:
                return
            elif sent:
                self._settled.add(self._whole_service)
            else:
                self.failed[self._whole_service] = PartlyAccepted("one of its targets is not valid")

    def reopen_rejected(self) -> bool:
        """Let the targets that rejected the message be sent a shorter one, and return whether there are any."""
        rejected = [
            target
            for target, error in self.failed.items()
            if isinstance(error, PermanentFailure) and not isinstance(error, PartlyAccepted)
        ]
        for target in rejected:
            del self.failed[target]
        return bool(rejected)

    def _begin(self, target: str) -> bool:
        """Return whether a target is to be tried now. If so, the replies that follow are counted as that target's."""
        if target in self._settled or target in self.failed:
            return False
        if target in self._down:
            self.skipped.add(target)
            return False
        self._current_target = target
        self._last_replies[target] = None
        return True

    def _record_reply(self, reply: DeliveryError) -> None:
        self._last_replies[self._current_target] = reply

    def _is_delivered(self, key: Any, per_message: bool = False) -> bool:
        if _is_piece_marker(key):
            self._piece += 1
            return False
        self._has_targets = True
        return not self._begin(self._target_name(key, per_message))

    def _mark_delivered(self, key: Any, per_message: bool = False) -> None:
        if not _is_piece_marker(key):
            self._settled.add(self._target_name(key, per_message))

    def _target_name(self, key: Any, per_message: bool) -> str:
        return _digest(self._service_id, 0 if per_message else self._piece, key)


def _is_piece_marker(key: Any) -> bool:
    """Return whether a key is the sentinel with which Apprise begins each piece of a message, rather than a target.

    A message has several pieces if the URL has `overflow=split`.
    """
    return type(key) is object


def _digest(*parts: object) -> str:
    """Return a name for a target that is safe to store, since the target's own name may be a secret."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
