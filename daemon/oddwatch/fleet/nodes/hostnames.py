"""Which spellings may name one node."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

# A domain ends in a word, so neither an address nor `node1.gpu0` has one.
_NAME = re.compile(r"([^./]*)(?:\.((?:[\w-]+\.)*[a-z-]+)\.?)?(/.*)?")
_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
_PLAIN = re.compile(r"(?:[a-z_-]++|[1-9][0-9]*+)++")
_NO_DOMAIN = ("local", "localdomain")
MOST_KIN = 16
"""So many names with one key are no spellings of one node, and are not compared."""


class Hostname(NamedTuple):
    key: str
    """Without letter case, padding and domain."""
    padded: str
    domain: str
    """Ends in a dot, unless there is none."""

    @staticmethod
    def key_of(name: str) -> str:
        """Quickly, for the usual name."""
        return name if _PLAIN.fullmatch(name) else Hostname.of(name).key

    @staticmethod
    @lru_cache(maxsize=256)
    def of(name: str) -> "Hostname":
        name, domain = " ".join(name.casefold().split()), ""
        if match := _NAME.fullmatch(name):
            name = match[1] + (match[3] or "")
            domain = f"{match[2]}." if match[2] and match[2] not in _NO_DOMAIN else ""
        # After a dot, a zero may count: `1.05` is not `1.5`.
        head, dot, tail = name.partition(".")
        return Hostname(_ZEROS.sub("", head) + dot + tail, name, domain)

    def fits(self, other: "Hostname") -> bool:
        """A domain may be cut short or left out."""
        return self.key == other.key and (self.domain.startswith(other.domain) or other.domain.startswith(self.domain))


def candidates_for(name: str, names: Iterable[str]) -> list[str]:
    key = Hostname.key_of(name)
    return [one for one in names if Hostname.key_of(one) == key]


def closest(name: str, kin: list[str]) -> str | None:
    """The one that is spelled most like it. None if none fits, or two fit as well."""
    if name in kin:
        return name
    own, ranks = Hostname.of(name), dict[tuple[bool, bool], list[str]]()
    for one in kin if len(kin) <= MOST_KIN else ():
        if own.fits(other := Hostname.of(one)):
            ranks.setdefault((own.padded == other.padded, own.domain == other.domain), []).append(one)
    best = ranks[max(ranks)] if ranks else []
    return best[0] if len(best) == 1 else None


class HostnameIndex:
    """A list of nodes, such as an inventory, in which to find them under other spellings."""

    def __init__(self, listed: Iterable[str]) -> None:
        self._listed = set(listed)
        self._kin: dict[str, list[str]] = {}
        for name in self._listed:
            self._kin.setdefault(Hostname.of(name).key, []).append(name)
        self._found: dict[str, str | None] = {}

    def find(self, name: str) -> str | None:
        return name if name in self._listed else closest(name, self._kin.get(Hostname.of(name).key, []))

    def entries(self, nodes: list[str]) -> dict[str, str]:
        """By node. An entry is of one node only; a part, such as `n1/0`, that has none takes its host's."""
        if not self._listed:
            return {}
        hosts = {node: node.partition("/")[0] for node in nodes if "/" in node}
        known = self._found
        self._found = {name: known[name] if name in known else self.find(name) for name in (*nodes, *hosts.values())}
        claims: dict[str, list[str]] = {}
        for name, entry in self._found.items():
            if entry:
                claims.setdefault(entry, []).append(name)
        owned = {names[0] if len(names) == 1 else closest(entry, names): entry for entry, names in claims.items()}
        return {node: entry for node in nodes if (entry := owned.get(node) or owned.get(hosts.get(node, "")))}
