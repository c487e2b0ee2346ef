"""The output of `ipmitool sdr`."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from oddwatch_collectors.collector import Message
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.lines import lines, plain
from oddwatch_collectors.formats.series.table import TaggedDecoder
from oddwatch_collectors.units import Unit, known_unit

Reading = tuple[str, float, Unit]

_LONGEST_LINE = 4096


def numbered(readings: Iterable[Reading]) -> Iterator[Reading]:
    """Names repeat on some machines. The second `Temp` becomes `Temp 2`, even while the first has no reading."""
    seen: Counter[tuple[str, str]] = Counter()
    for name, value, unit in readings:
        seen[name, unit.symbol] += 1
        if not math.isnan(value):
            number = seen[name, unit.symbol] + seen[name, ""]
            yield (name if number == 1 else f"{name} {number}"), value, unit


def ipmitool_readings(text: str) -> Iterator[Reading]:
    """Of `sdr` and `sdr elist`. Discrete sensors are left out. One with no reading has NaN and no unit."""
    for line in text.splitlines():
        cells = [cell.strip() for cell in line.split("|")]
        match = len(cells) in (3, 5) and re.match(
            r"(-?\d+(?:\.\d+)?) ([^,]+)", cells[1 if len(cells) == 3 else 4], re.ASCII
        )
        if match and cells[0] and (unit := known_unit(match[2])):
            yield cells[0], float(match[1]), unit
        elif len(cells) in (3, 5) and cells[2] == "ns":
            yield cells[0], math.nan, Unit("")


class IpmitoolDecoder(TaggedDecoder):
    def read(self, message: Message, refuse: WorkBudget) -> None:
        tags, found = self.topic_tags(message.topic), False
        for name, value, unit in numbered(self._readings(plain(message.payload), refuse)):
            self.put_tagged(name, tags, message.arrived, value, refuse, unit)
            found = True
        if not found:
            refuse("no_readings", f"no reading of `ipmitool sdr` is in {quote(message.payload)}")

    @staticmethod
    def _readings(payload: bytes, refuse: WorkBudget) -> Iterator[Reading]:
        for line in lines(payload, refuse, _LONGEST_LINE):
            if line.count(b"|") in (2, 4):
                refuse.work += 2
                yield from ipmitool_readings(line.decode(errors="replace"))
            else:
                refuse("malformed", f"not a line of `ipmitool sdr`: {quote(line)}")
