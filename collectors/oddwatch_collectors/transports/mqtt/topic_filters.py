"""MQTT's topic filters."""

import re
from collections.abc import Iterator
from itertools import combinations

from oddwatch_collectors.errors import quote

_FILTER = re.compile(r"((\+|[^/+#\0]*)/)*(\+|#|[^/+#\0]*)")
_MAX_REMEMBERED = 200_000


def check_filter(text: str) -> str:
    if not text or not _FILTER.fullmatch(text):
        raise ValueError(f"{quote(text)} is no topic filter: + takes a whole level, and # the last")
    return text


class Filters(dict[str, int]):
    """How many of the filters match each topic."""

    def __init__(self, filters: list[str]) -> None:
        self._patterns = {text: re.compile(_pattern(text), re.DOTALL) for text in filters}
        self.unheard = list(self._patterns)
        """Those that no topic has matched."""

    def __missing__(self, topic: str) -> int:
        matching = [text for text, pattern in self._patterns.items() if pattern.fullmatch(topic)]
        self.unheard = [text for text in self.unheard if text not in matching]
        if len(self) < _MAX_REMEMBERED:
            self[topic] = len(matching)
        return len(matching)


def _pattern(text: str) -> str:
    if text.startswith("$share/"):
        text = text.split("/", 2)[-1]
    elif text.startswith("$") and not text.startswith("$SYS/"):
        # A broker's own kind of subscription, such as EMQX's $queue, may bring any topic.
        return ".*"
    body = "/".join("[^/]*" if level == "+" else re.escape(level) for level in text.split("/"))
    # A leading wildcard does not match the broker's own topics, and `a/#` does match `a`.
    return r"(?!\$)" * (text[:1] in "+#") + re.sub(r"(/?)\\#$", r"(\1.*)?", body)


def filters_matching(topic: str) -> Iterator[str]:
    """Every filter that matches, those with the fewest + first."""
    levels = topic.split("/")
    shapes = [(levels, []), *((levels[:depth], ["#"]) for depth in range(len(levels) + 1))]
    for count in range(len(levels) + 1):
        for head, tail in shapes:
            for wild in combinations(range(topic.startswith("$"), len(head)), count):
                if head or not topic.startswith("$"):
                    yield "/".join([*("+" if at in wild else level for at, level in enumerate(head)), *tail])
