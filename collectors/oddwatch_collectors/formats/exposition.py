"""The `prometheus` format: the text that exporters serve, classic or OpenMetrics."""

import re

from oddwatch_collectors.collector import Message
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.lines import lines
from oddwatch_collectors.formats.prometheus import PrometheusDecoder
from oddwatch_collectors.refusals import Patience
from oddwatch_collectors.times import from_epoch

_NAME = re.compile(rb"([A-Za-z_:][\w:]*+)[ \t{]")
_TEXT = r'"((?:[^"\\]++|\\.)*+)"'
# A name that is not a plain word is quoted, and a metric's then stands first between the braces.
_HEAD = re.compile(rf"([A-Za-z_:][\w:]*+)[ \t]*+(\{{)?|\{{[ \t]*+{_TEXT}[ \t]*+(?:,|(?=\}}))", re.ASCII)
_LABEL = re.compile(rf"[ \t]*+(?:([A-Za-z_]\w*+)|{_TEXT})[ \t]*+=[ \t]*+{_TEXT}[ \t]*+(?:,|(?=\}}))", re.ASCII)
_NUMBER = r"([-+.A-Za-z\d]++)"
_TAIL = re.compile(rf"[ \t]*+(\}})?[ \t]*+{_NUMBER}(?:[ \t]++{_NUMBER})?(?:[ \t]++# .*)?\s*", re.ASCII)


def stated_precision(content_type: str) -> str:
    """For `Message.precision`."""
    return "s" if content_type.lstrip().lower().startswith("application/openmetrics-text") else ""


def _unescape(text: str) -> str:
    return re.sub(r'\\([\\n"])', lambda match: match[1].replace("n", "\n"), text) if "\\" in text else text


def _sample(line: str) -> tuple[str, dict[str, str], float, float | None]:
    """The metric, labels, value and timestamp; an exemplar is passed over. Raises ValueError."""
    if not (head := _HEAD.match(line)):
        raise ValueError(line)
    at, labels, braced = head.end(), {}, bool(head[2]) or not head[1]
    while braced and (label := _LABEL.match(line, at)):
        if (name := label[1] or _unescape(label[2])) in labels:
            raise ValueError(line)
        at, labels[name] = label.end(), _unescape(label[3])
    tail = _TAIL.fullmatch(line, at)
    if not tail or bool(tail[1]) != braced or not (braced or line[at - 1] in " \t"):
        raise ValueError(line)
    return head[1] or _unescape(head[3]), labels, float(tail[2]), float(tail[3]) if tail[3] else None


class ExpositionDecoder(PrometheusDecoder):
    """The topic is the `instance` of samples that have none."""

    def read(self, message: Message, refuse: Patience) -> None:
        place = (
            self.topic_tags(message.topic) if self.table.rules.topic else {"instance": message.topic.rpartition("/")[2]}
        )
        # Timestamps are milliseconds, but seconds in OpenMetrics, which always ends in this line.
        seconds = message.precision == "s" or message.payload[-64:].rstrip().endswith(b"\n# EOF")
        for line in lines(message.payload.removeprefix(b"\xef\xbb\xbf"), refuse):
            if line.startswith(b"#") or ((name := _NAME.match(line)) and not self.wants(name[1].decode())):
                continue
            refuse.work += 2 + line.count(b"=")
            try:
                metric, labels, value, stamp = _sample(line.decode(errors="replace"))
                time = message.arrived if stamp is None else from_epoch(stamp if seconds else stamp / 1000)
            except ValueError:
                refuse("malformed", f"not a Prometheus sample: {quote(line)}")
                continue
            self.put_series(metric, place | labels, [(time, value)], refuse)
        self.put_untitled(refuse)
