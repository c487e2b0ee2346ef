"""The nodes that a silence's value stands for: names and shell patterns, in a list as Slurm writes it."""

import re
from collections.abc import Iterable
from functools import lru_cache

from oddwatch_collectors.hostlist import NodeSet

__all__ = ["NodeSet", "node_list"]

_SPECIAL = re.compile(r"[*?\[,]")


@lru_cache(maxsize=256)
def node_patterns(value: str) -> NodeSet:
    return NodeSet(value)


def names_node(value: str, node: str) -> bool:
    try:
        return node in node_patterns(value)
    except ValueError:
        return node == value


def node_list(nodes: Iterable[str]) -> str:
    """Return a value that stands for exactly these nodes."""
    return ",".join(_SPECIAL.sub(r"[\g<0>]", node) for node in nodes)
