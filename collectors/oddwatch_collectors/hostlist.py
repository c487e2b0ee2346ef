"""This module expands and matches node lists as Slurm writes them, such as `r[1-2]n[08-10],login`.

Commas separate the items of a list, and brackets hold numbers and ranges of numbers. The functions here share that
grammar, and differ only in what else an item may hold: nothing, spaces, the rest of a URL, or a shell's wildcards.
"""

import re
from collections.abc import Iterable
from fnmatch import translate
from functools import cached_property
from itertools import product
from math import prod

from oddwatch_collectors.errors import quote

# These bound the memory and time that one list can take.
MAX_SLURM_NODES = 200_000
MAX_LISTED_NODES = 20_000
MAX_PATTERNS = 1000

_RANGE = r"\d{1,18}(?:-\d{1,18})?"
_NUMBERS = re.compile(rf"\[\s*({_RANGE}(?:\s*,\s*{_RANGE})*)\s*\](?!=)", re.ASCII)
"""This matches brackets of numbers, but not before an equals sign, as in a URL's parameter `?match[0]=up`."""
_NOT_A_CLASS = re.compile(r",|\d\d-|-\d\d")
"""This matches in brackets such as `[1,7]` or `[08-10]`, which no one means as a shell's class of characters. To a
shell, `[1-4]` means what it does to Slurm, and `[12]` is 1 or 2.
"""
_WILDCARD = re.compile(r"[*?\[]")
_HOST_ITEM = re.compile(r"(?:[^\s,\[\]]|\[[^\[\]]*\])+")
_NAME_ITEM = re.compile(r"(?:\[[^\[\]]*\]|[^,])+")
_ADDRESS_ITEM = re.compile(
    r"""(?=[^\s,])(?:\w+://(?:[^/\s]*@)?)?    # the scheme, and a login that may hold commas
        (?:\[[^\[\]]*\]|[^\s,/?])*            # the host and port
        (?:/(?:(?![\s,]+\w+://)[^?])*)?       # the path, up to the next URL
        (?:\?.*)?                             # the query, to the end
    """,
    re.VERBOSE,
)


def expand_hostlist(text: str) -> list[str]:
    """Return the host names of a list, in order and each once. Raises ValueError for a list that is wrong or too long.

    >>> expand_hostlist("r[1-2]n[09-10],login")
    ['r1n09', 'r1n10', 'r2n09', 'r2n10', 'login']
    """
    if re.search(r"[\[\]]", _NUMBERS.sub("", text)):
        raise ValueError(f"the brackets of the node list {quote(text)} must hold numbers, as in n[01-04,7]")
    return list(dict.fromkeys(_expand(_HOST_ITEM.findall(text), MAX_SLURM_NODES)))


def expand_names(text: str) -> list[str]:
    """Return the names of a list. Unlike a host's, a name may hold spaces, and brackets around other text.

    >>> expand_names("PDU [1-2], chiller [east]")
    ['PDU 1', 'PDU 2', 'chiller [east]']
    """
    return _expand(_names_in(text), MAX_LISTED_NODES)


def expand_addresses(text: str) -> list[str]:
    """Return the hosts and URLs of a list. An error quotes no address, since that may hold a password.

    >>> expand_addresses("n[1-2]:9100,[::1],http://g7/metrics?only=a,b")
    ['n1:9100', 'n2:9100', '[::1]', 'http://g7/metrics?only=a,b']
    """
    return _expand(_ADDRESS_ITEM.findall(text), MAX_LISTED_NODES)


class NodeSet:
    """`NodeSet` tests nodes against a list of names and shell patterns. A wrong or too long list raises ValueError.

    >>> nodes = NodeSet("n[09-10],gpu*")
    >>> sorted(nodes.names), nodes.patterns, "gpu7" in nodes
    (['n09', 'n10'], ('gpu*',), True)
    """

    def __init__(self, value: str) -> None:
        items: list[str] = []
        for item in _names_in(value):
            if item.rfind("[") > item.rfind("]"):
                raise ValueError(f"a bracket in the node list {quote(value)} is not closed")
            has_numbers = any(map(_NOT_A_CLASS.search, _NUMBERS.findall(item)))
            items += _expand([item], MAX_LISTED_NODES) if has_numbers else [item]
            _check_size(len(items), MAX_LISTED_NODES)
        self.patterns = tuple(filter(_WILDCARD.search, items))
        if len(self.patterns) > MAX_PATTERNS:
            raise ValueError(f"a node list can have {MAX_PATTERNS:,} patterns")
        self.names = frozenset(items).difference(self.patterns)
        # A node whose name holds brackets or commas is also found by that name as it stands.
        self._literal = frozenset([value, *self.patterns])

    def __contains__(self, node: str) -> bool:
        return node in self.names or node in self._literal or bool(self.patterns and self._regex.match(node))

    @cached_property
    def _regex(self) -> re.Pattern[str]:
        return re.compile("|".join(map(translate, self.patterns)))


def _names_in(text: str) -> list[str]:
    return [name for item in _NAME_ITEM.findall(text) if (name := item.strip())]


def _expand(items: Iterable[str], most: int) -> list[str]:
    """Return the names that the items stand for. Each item is counted first, so that a huge range takes no memory."""
    names: list[str] = []
    for item in items:
        pieces = _NUMBERS.split(item)
        groups = [[_range(part) for part in group.split(",")] for group in pieces[1::2]]
        _check_size(len(names) + prod(sum(len(numbers) for numbers, _ in group) for group in groups), most)
        choices = [[piece] for piece in pieces]
        choices[1::2] = [[f"{n:0{width}}" for numbers, width in group for n in numbers] for group in groups]
        names += map("".join, product(*choices))
    return names


def _range(part: str) -> tuple[range, int]:
    """Return the numbers of a range, and the width to which they are padded."""
    first, _, last = part.strip().partition("-")
    if not (numbers := range(int(first), int(last or first) + 1)):
        raise ValueError(f"the range {first}-{last} in a node list must ascend")
    return numbers, len(first)


def _check_size(count: int, most: int) -> None:
    if count > most:
        raise ValueError(f"a node list can have {most:,} nodes")
