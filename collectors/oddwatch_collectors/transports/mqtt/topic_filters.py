"""This module checks MQTT topic filters, matches topics against them, and lists the filters that match a topic."""

import re
from collections.abc import Iterator
from itertools import combinations

from oddwatch_collectors.errors import quote

_FILTER = re.compile(r"((\+|[^/+#\0]*)/)*(\+|#|[^/+#\0]*)")
_MAX_CACHED_TOPICS = 200_000


def check_filter(text: str) -> str:
    """Return the text unchanged. Raises ValueError unless it is a valid topic filter."""
    if not text or not _FILTER.fullmatch(text):
        raise ValueError(f"{quote(text)} is no topic filter: + takes a whole level, and # the last")
    return text


class TopicFilters(dict[str, int]):
    """`TopicFilters` maps a topic to the number of filters that match it, and caches the answers."""

    def __init__(self, filters: list[str]) -> None:
        self._patterns = {text: re.compile(_pattern(text), re.DOTALL) for text in filters}
        self.unmatched = list(self._patterns)
        """No topic has matched these filters yet."""

    def __missing__(self, topic: str) -> int:
        matching = [text for text, pattern in self._patterns.items() if pattern.fullmatch(topic)]
        self.unmatched = [text for text in self.unmatched if text not in matching]
        if len(self) < _MAX_CACHED_TOPICS:
            self[topic] = len(matching)
        return len(matching)


def _pattern(text: str) -> str:
    """Return a regular expression for the topics that a subscription to the filter can bring."""
    if text.startswith("$share/"):
        text = text.split("/", 2)[-1]
    elif text.startswith("$") and not text.startswith("$SYS/"):
        # A broker's own kind of subscription, such as EMQX's $queue, may bring any topic.
        return ".*"
    body = "/".join("[^/]*" if level == "+" else re.escape(level) for level in text.split("/"))
    # A leading wildcard does not match the broker's own topics, and `a/#` does match `a`.
    body = re.sub(r"(/?)\\#$", r"(\1.*)?", body)
    return r"(?!\$)" + body if text[:1] in "+#" else body


def filters_matching(topic: str) -> Iterator[str]:
    """Yield every filter that matches the topic, those with the fewest `+` first."""
    levels = topic.split("/")
    # No wildcard may stand for the first level of a broker's own topic.
    is_system = topic.startswith("$")
    first_wild = 1 if is_system else 0
    shapes = [(levels, []), *((levels[:depth], ["#"]) for depth in range(len(levels) + 1))]
    for count in range(len(levels) + 1):
        for head, tail in shapes:
            for wild in combinations(range(first_wild, len(head)), count):
                if head or not is_system:
                    yield "/".join([*("+" if at in wild else level for at, level in enumerate(head)), *tail])
