"""Recognise each receiver after the config has changed, so that it keeps its queue and what it has been told.

A queue's name is that of the receiver's place when it first appeared, such as `apprise/2`, and stays when the receiver
moves. A store without a roster therefore needs no upgrade: its queues go to the receivers that are in their places.
"""

import hashlib
import re
import string
from collections.abc import Callable, Iterator, Set
from functools import cached_property
from itertools import chain, count

import msgspec

from oddwatch.config.notifiers import Notifier
from oddwatch.store.state.database import State

_MEMO = "receivers"
_HASH_ROUNDS = 20_000
"""A whole address may hold a password, so its digest is made slow to guess from."""
_SECRET = re.compile(
    r"""(?<=:)[^/@:]*(?=@)                            # a password
      | (?:token|key|secret|pass|sig|auth)\w*=[^&]*   # a parameter that is named as a secret
      | (?=[a-z_-]*\d)[\w-]{12,} | \w{20,}            # a word that looks random
    """,
    re.VERBOSE | re.IGNORECASE,
)
_SITE = re.compile(r"\w+://[^/?]*")
_URL_CHARACTERS = string.ascii_letters + string.digits + string.punctuation
_MAX_TYPO_CHECK_CHARACTERS = 300


class ReceiverRecord(msgspec.Struct):
    """A receiver as it was last configured. Its address is held only as digests."""

    queue: str
    type: str
    notifier: str
    only_one: bool
    """Whether its notifier has no other receiver."""
    address: str
    without_secrets: str
    path: str
    """The address without its secrets, scheme, host and port."""
    configured: bool = True


class Candidate:
    """A receiver of a new config, which has yet to be given its queue."""

    def __init__(self, name: str, notifier: Notifier, address: str, salt: str, *, only_one: bool) -> None:
        self.name, self._salt = name, salt
        self._public = _SECRET.sub("*", address)
        self.entry = ReceiverRecord(
            queue="",
            type=notifier.type,
            notifier=notifier.title,
            only_one=only_one,
            address=hashlib.pbkdf2_hmac("sha256", address.encode(), salt.encode(), _HASH_ROUNDS, 8).hex(),
            without_secrets=self._digest(self._public),
            path=self._digest(_SITE.sub("", self._public, 1)),
        )

    def has_address_of(self, old: ReceiverRecord) -> bool:
        return (self.entry.type, self.entry.address) == (old.type, old.address)

    def is_in_notifier_of(self, old: ReceiverRecord) -> bool:
        return old.configured and (self.entry.type, self.entry.notifier) == (old.type, old.notifier)

    def has_new_secret_for(self, old: ReceiverRecord) -> bool:
        return self.is_in_notifier_of(old) and self.entry.without_secrets == old.without_secrets

    def corrects(self, old: ReceiverRecord) -> bool:
        """Return whether this replaces a notifier's only URL, or differs only in its site or by a typing error."""
        return self.is_in_notifier_of(old) and (
            (self.entry.only_one and old.only_one) or self.entry.path == old.path or old.without_secrets in self._typos
        )

    @cached_property
    def _typos(self) -> set[str]:
        return set(map(self._digest, _typos_of(self._public[:_MAX_TYPO_CHECK_CHARACTERS])))

    def _digest(self, text: str) -> str:
        return hashlib.sha256(f"{self._salt} {text}".encode()).hexdigest()[:16]


def load_receivers(state: State) -> list[ReceiverRecord]:
    return msgspec.json.decode(state.memo(_MEMO) or "[]", type=list[ReceiverRecord])


def save_receivers(state: State, roster: list[ReceiverRecord]) -> None:
    """On a full disk it waits in memory, ahead of any notice for a queue that it adds."""
    state.remember(_MEMO, msgspec.json.encode(roster).decode())


def assign_queues(
    candidates: list[Candidate], roster: list[ReceiverRecord], waiting: Set[str], told: Set[str]
) -> list[ReceiverRecord]:
    """Give each candidate its queue, and return the new roster.

    `waiting` names the queues that hold notices, and `told` those that have been told of an alert that still fires.
    A receiver that has left the config stays on the roster while it is in either, in case it returns.
    """
    rules: list[Callable[[Candidate, ReceiverRecord], bool]] = [
        lambda new, old: new.has_address_of(old) and new.is_in_notifier_of(old),
        Candidate.has_address_of,
        Candidate.has_new_secret_for,
        # An address that takes its notices needs no correcting, so one that replaces it is another receiver.
        lambda new, old: old.queue in waiting and new.corrects(old),
    ]
    unclaimed = list(roster)
    for rule in rules:
        for new in (candidate for candidate in candidates if not candidate.entry.queue):
            if old := next((entry for entry in unclaimed if rule(new, entry)), None):
                new.entry.queue = old.queue
                unclaimed.remove(old)
    taken = {entry.queue for entry in roster}
    for new in (candidate for candidate in candidates if not candidate.entry.queue):
        names = chain([new.name], (f"{new.name}#{number}" for number in count(2)))
        new.entry.queue = next(name for name in names if name not in taken)
    kept = [old for old in unclaimed if old.configured or old.queue in waiting or old.queue in told]
    return [new.entry for new in candidates] + [msgspec.structs.replace(old, configured=False) for old in kept]


def _typos_of(text: str) -> Iterator[str]:
    """Yield the text with one character left out, added, changed, or swapped with the next."""
    for index in range(len(text) + 1):
        before, after = text[:index], text[index:]
        yield before + after[1:]
        yield before + after[1:2] + after[:1] + after[2:]
        for character in _URL_CHARACTERS:
            yield before + character + after
            yield before + character + after[1:]
