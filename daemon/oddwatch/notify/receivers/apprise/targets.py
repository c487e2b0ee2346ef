"""One try at the targets of an Apprise service, such as its channels or recipients.

A service asks `is_delivered` before each target, and calls `mark_delivered` after a success. Apprise keeps the answers
only for the length of a call, so they are given here instead.
"""

import hashlib
from collections.abc import Set
from typing import TYPE_CHECKING, Any

from oddwatch.notify.receiver import DeliveryError, PermanentFailure
from oddwatch.notify.receivers.apprise.message import ChatMessage
from oddwatch.notify.receivers.apprise.patches import PartlyAccepted, overhear

if TYPE_CHECKING:
    from apprise import NotifyBase


class Attempt:
    def __init__(self, url: str, service: "NotifyBase", settled: set[str], down: Set[str]) -> None:
        """`settled` grows as targets take the message, so that a try that times out repeats it to none."""
        self._url, self._service, self._settled, self._down = url, service, settled, down
        self._identity = service.url_id()  # type: ignore[no-untyped-call]
        self._whole = self._current = _digest(service.url())  # type: ignore[no-untyped-call]
        self._piece, self._has_targets = 0, False
        self._tried: dict[str, DeliveryError | None] = {}
        self.failed: dict[str, DeliveryError] = {}
        self.skipped: set[str] = set()
        """Those that are down and still need it."""
        vars(service).update(is_delivered=self._is_spared, mark_delivered=self._reached, retry=0)

    def send(self, message: ChatMessage, form: str, kind: str) -> None:
        from apprise import Apprise

        while not self._spares(self._whole):
            self._piece, self._has_targets = 0, False
            with overhear(self._url, lambda meaning: self._tried.update({self._current: meaning})):
                sent = Apprise(self._service).notify(message.body, message.title, kind, body_format=form)
            targets = self._tried.keys() - self._settled - self.failed.keys() - {self._whole}
            if not sent and (targets or not self._has_targets):
                # A service may stop at its first failure, so it is called again without the targets that failed.
                for target in targets or {self._whole}:
                    self.failed[target] = self._tried[target] or DeliveryError("it did not take the message")
            elif self.failed or self.skipped:
                return
            elif sent:
                self._settled.add(self._whole)
            else:
                self.failed[self._whole] = PartlyAccepted("one of its targets is not valid")

    def reopen_rejected(self) -> bool:
        """For a shorter message. Returns whether there are any."""
        rejected = [
            t
            for t, error in self.failed.items()
            if isinstance(error, PermanentFailure) and type(error) is not PartlyAccepted
        ]
        for target in rejected:
            del self.failed[target]
        return bool(rejected)

    def _spares(self, target: str) -> bool:
        if target in self._settled or target in self.failed:
            return True
        if target in self._down:
            self.skipped.add(target)
            return True
        self._current, self._tried[target] = target, None
        return False

    def _is_spared(self, key: Any, per_message: bool = False) -> bool:
        # This key is no target: it begins each piece of a message that `overflow=split` has cut up.
        if type(key) is object:
            self._piece += 1
            return False
        self._has_targets = True
        return self._spares(self._name(key, per_message))

    def _reached(self, key: Any, per_message: bool = False) -> None:
        if type(key) is not object:
            self._settled.add(self._name(key, per_message))

    def _name(self, key: Any, per_message: bool) -> str:
        return _digest(self._identity, 0 if per_message else self._piece, key)


def _digest(*parts: object) -> str:
    """It is stored, and a target's name may be a secret."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
