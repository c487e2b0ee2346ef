"""An alert as a message for people, in the format and the room that a service has."""

import html
import re
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import quote

from oddwatch.model.event import AlertEvent
from oddwatch.model.phrases import listed

_LOOKALIKES = str.maketrans("<>[]`*~|@&\\", "\u2039\u203a\uff3b\uff3d\u02cb\u2217\u223c\u2223\uff20\uff06\uff3c")
_LEAST = 40
"""Of the summary's characters. Where the link would leave fewer, it goes instead."""


class ChatMessage(NamedTuple):
    title: str
    body: str


def defuse(text: str) -> str:
    """Stop a node's name from becoming a mention, a link or markup, in whichever dialect a service speaks.

    Escaping differs from one service to the next, so the characters are replaced by their look-alikes.
    """
    text = re.sub(r"(?<![^\W_])_|_(?![^\W_])", "\uff3f", text.translate(_LOOKALIKES))
    return text.replace("://", "\uff1a//")


def level_of(event: AlertEvent) -> str:
    return "resolved" if event.state == "resolved" else event.severity


def word(
    event: AlertEvent, link: str, form: str, longest_title: int, fits: Callable[[ChatMessage], bool]
) -> ChatMessage:
    """The fullest that fits: first the details go, and then the end of the summary."""
    subject = event.entities[0] if event.entities else event.labels["subject"]
    title = _cut(f"{level_of(event).upper()}: {event.kind} on {subject} ({event.stream})", longest_title)
    details = [*_scheduled(event), *event.details[1:]] if event.state == "firing" else []
    summaries = [_cut(event.summary, size) for size in range(len(event.summary) - 1, 0, -8)]
    choices = [
        *(([event.summary, *details[:count]], link) for count in range(len(details), -1, -1)),
        *(([summary], link) for summary in summaries if len(summary) >= _LEAST),
        *(([summary], "") for summary in [event.summary, *summaries]),
    ]
    for lines, address in choices:
        message = ChatMessage(defuse(title), _body([*map(defuse, lines), *_unnamed(event, lines)], address, form))
        if fits(message):
            break
    return message


def _scheduled(event: AlertEvent) -> list[str]:
    lines = {"Job" + "s" * (len(event.jobs) > 1): event.job_phrases(), "In Slurm": event.state_phrases()}
    return [" ".join(f"{title}: {listed(phrases)}.".split()) for title, phrases in lines.items() if phrases]


def _cut(text: str, size: int) -> str:
    return text if len(text) <= size else text[: size - 1] + "…"


def _unnamed(event: AlertEvent, lines: list[str]) -> list[str]:
    text = "\n".join(lines)
    others = event.entities[1:]
    count = sum(name not in text or not re.search(rf"(?<![\w-]){re.escape(name)}(?![\w-])", text) for name in others)
    return [f"Not named here: {count} of {len(event.entities)}."] if count and event.state == "firing" else []


def _body(lines: list[str], link: str, form: str) -> str:
    """Apprise's own conversion from text would escape the link with the rest."""
    if form == "html":
        anchor = '<a href="{0}">{0}</a>'.format(html.escape(link))
        return "<br/>".join([*(html.escape(line, quote=False) for line in lines), *[anchor] * bool(link)])
    if form == "markdown":
        # All that is left after `defuse` is what makes a heading or a list at the start of a line.
        lines = [re.sub(r"^(?=[#+=-]|\d+[.)] )", "\u200b", line) for line in lines]
        link = link and f"[Dashboard]({quote(link, safe=':/?#[]@!$&+,;=%')})"
    return "\n".join([*lines, *[link] * bool(link)])
