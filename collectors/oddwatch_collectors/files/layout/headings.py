"""What a heading says: a unit, and in a table with a column for each node, the node."""

import re
from collections.abc import Iterator

from oddwatch_collectors.units import Unit, known_unit

Pair = tuple[str, str]
"""A node and a sensor."""

_MEASURE = re.compile(
    r"temp|therm|celsius|fahrenheit|fan|rpm|power|pwr|watt|volt|curr|energy|util|usage|load|clock|freq|speed|flow|"
    r"inlet|ambient|exhaust|outlet|laten|throughput|humid|press|memory",
    re.IGNORECASE,
)
PART = re.compile(r"gpu|cpu|socket|core|fan|psu|dimm|disk|drive|nic|card|board|pump", re.IGNORECASE)
_HEAT = re.compile(r"temp|therm|inlet|ambient|exhaust|outlet", re.IGNORECASE)
_SCALE_ENDING = re.compile(
    r"(.+?)[\W_]+((?:deg(?:rees)?[\W_]?)?(?:f|k|fahrenheit|kelvin)|m[\W_]?(?:deg)?c|milli[\w ]+)", re.IGNORECASE
)
_STRONG = re.compile(r"\s*\|\s*|\s+-\s+|:\s+")
_MOST_TOKENS = 8
_OWN = "host"
"""The node of the columns that belong to no part, in one server's log."""


def names_a_measure(text: str) -> bool:
    return bool(_MEASURE.search(text))


def unit_of(text: str, sensor: str) -> Unit | None:
    """A bare K is kelvin only for a temperature."""
    text = text.strip(" ()[]")
    return known_unit("kelvin" if text.lower() == "k" and _HEAT.search(sensor) else text)


def split_unit(name: str) -> tuple[str, Unit | None]:
    """`Temp (°F)` and `temp_f` lose their units. An ending that needs no converting stays in the name."""
    if (match := re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", name)) and (unit := unit_of(match[2], match[1])):
        return match[1], unit
    if (match := _SCALE_ENDING.fullmatch(name)) and _HEAT.search(match[1]):
        unit = unit_of(match[2], match[1])
        if unit and unit.symbol == "°C":
            return match[1], unit
    return name, None


def split_nodes(headings: list[str]) -> list[Pair] | None:
    """Each heading as a node and a sensor, such as `Fan 1 | n7`, `node7-CPU1 Temp` or `gpu3_power_w`."""
    pairs = [_STRONG.split(heading, maxsplit=1) for heading in headings]
    if all(len(pair) == 2 for pair in pairs):
        # A fleet has more nodes than sensors, and a node's name says of no measure.
        ranks = [(not any(map(names_a_measure, side)), len({*side})) for side in zip(*pairs, strict=True)]
        node = int(ranks[1] >= ranks[0])
        return [(pair[node], pair[1 - node]) for pair in pairs]
    for marks in (r"[\s|:_/-]+", r"[\s|:_/.-]+"):
        splits = [split for split in _splits(headings, re.compile(f"({marks})")) if _is_a_fleet(split)]
        if splits:
            best = max(splits, key=lambda split: len({pair[0] for pair in split if pair}))
            return [pair or (_OWN, heading) for pair, heading in zip(best, headings, strict=True)]
    return None


def _splits(headings: list[str], marks: re.Pattern[str]) -> Iterator[list[Pair | None]]:
    """The node is taken to be each run of tokens in turn: at the start, at the end, or one part in the middle."""
    tokens = [marks.split(heading) for heading in headings]
    for size in range(1, 2 * _MOST_TOKENS, 2):
        yield [_pair(own[:size], own[size + 1 :]) for own in tokens]
        yield [_pair(own[-size:], own[: -size - 1]) for own in tokens]
    yield [_inner_part(own) for own in tokens]
    if all(names_a_measure("".join(own[1:])) and not names_a_measure(own[0]) for own in tokens):
        yield [(own[0], "".join(own[2:])) for own in tokens]


def _pair(node: list[str], sensor: list[str]) -> Pair | None:
    name, rest = "".join(node), "".join(sensor)
    numbered = re.search(r"\d", node[-1]) and (node[0][:1].isalpha() or name.count(".") == 3)
    holds_more = names_a_measure(name) or re.search(rf"\d.*[\W_]({PART.pattern})", name, re.IGNORECASE)
    return (name, rest) if numbered and not holds_more and re.match(r"\d*[^\W\d_]", rest) else None


def _inner_part(tokens: list[str]) -> Pair | None:
    for index in range(2, len(tokens) - 2, 2):
        if re.fullmatch(rf"({PART.pattern})\d+", tokens[index], re.IGNORECASE):
            return tokens[index], "".join(tokens[:index] + tokens[index + 2 :])
    return None


def _is_a_fleet(split: list[Pair | None]) -> bool:
    """Whether the nodes have much the same sensors."""
    pairs = [pair for pair in split if pair]
    nodes, sensors = {node for node, _ in pairs}, {sensor for _, sensor in pairs}
    if len(nodes) < 2 or len(pairs) < 0.6 * len(split):
        return False
    filled = len(pairs) / len(nodes) / len(sensors)
    return filled >= 0.25 if any(map(names_a_measure, sensors)) else filled >= 0.8 and len(sensors) >= 3
