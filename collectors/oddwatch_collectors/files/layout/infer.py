"""Tell from a table's header and rows which column holds what."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from oddwatch_collectors import column_names
from oddwatch_collectors.batch import is_name
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.dates import is_date
from oddwatch_collectors.files.cells.numbers import is_missing, is_number
from oddwatch_collectors.files.layout.headings import PART, names_a_measure, split_nodes, split_unit
from oddwatch_collectors.files.layout.keys import GENERIC, Namer, Rows, part_word
from oddwatch_collectors.files.layout.sample import sample_series
from oddwatch_collectors.files.layout.time_columns import TimeColumns, find_time_columns
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.sheets.base import Sheet, clean
from oddwatch_collectors.units import Unit

HEAD_ROWS = 1000
ONE_SERVER = "server"
NODES = (*column_names.NODE, *column_names.FOR_NODE)
_SENSORS = (*column_names.SENSOR, "name")
_VALUES = (*column_names.VALUE, "values", "metric_value", "sensor_value")
_NUMBERED = re.compile(rf"(^|_)(id|idx|index|no|num|number)$|^({PART.pattern}|device|slot|minor|channel)(id)?$")
_ID = re.compile(r"\s*\d{1,20}(\.0)?\s*")


class ValueColumn(NamedTuple):
    """A column of values. What its heading does not name, other columns of each row do."""

    column: int
    entity: str | None = None
    sensor: str | None = None
    unit: Unit | None = None


@dataclass(frozen=True)
class Layout:
    series: list[ValueColumn]
    how: str
    entity: int | None = None
    name_node: Callable[[str], str] = str
    key: list[int] = field(default_factory=list)
    """The columns that tell a node's rows apart, from which `namer` makes the start of a sensor's name."""
    namer: Namer | None = None
    unit: int | None = None
    labels: dict[str, int] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)
    anonymous: bool = False
    """Whether it is one server's own log, which does not say whose."""


def chosen_column(header: list[str], name: str | None, flag: str) -> int | None:
    for index, heading in enumerate(header):
        if name and heading.lower() == name.lower():
            return index
    if name:
        raise InputError(f"{flag} {quote(name)} is not in the header {quote(', '.join(header), 200)}")
    return None


def filled_cells(rows: list[list[str]]) -> list[list[str]]:
    """By column: the first that are not missing."""
    return [list(islice((cell for cell in own if not is_missing(cell)), 200)) for own in zip(*rows, strict=True)]


def stamps_of(sheet: Sheet, head: list[list[str]], options: FileOptions) -> TimeColumns:
    chosen = chosen_column(sheet.header, options.time_column, "--time-column")
    return find_time_columns(list(map(column_names.key, sheet.header)), filled_cells(head), chosen)


class LayoutInference:
    """`alone` says that the table is all there is, so that the parts of a single server are the fleet."""

    def __init__(
        self, sheet: Sheet, head: list[list[str]], stamps: TimeColumns, read_time: Callable[[str], int], *, alone: bool
    ) -> None:
        self._sheet, self._stamps, self._read_time, self._alone = sheet, stamps, read_time, alone
        self._header, self._keys = sheet.header, list(map(column_names.key, sheet.header))
        self._look_at(head)
        for index in range(1, len(self._keys)):
            if not self._keys[index] and self._cells[index] and index not in stamps.columns:
                raise InputError(f"column {index + 1} holds values but has no name in the header")
        # A capital in the time's heading shows that case is this file's style: TIME,NODE,FAN1 is time,node,fan1.
        styled = any(self._header[index] != self._header[index].lower() for index in stamps.columns[-1:])
        self._names = [heading.lower() for heading in self._header] if styled else self._header

    def layout(self, options: FileOptions, *, whole: bool) -> Layout:
        """`whole` is whether the head is the whole table."""
        chosen = chosen_column(self._header, options.entity_column, "--entity-column")
        node = self._named_node() if chosen is None else chosen
        doubtful = self._candidates(node)
        if self._stamps.columns and doubtful and not whole:
            rows = (cells for _, cells in self._sheet.rows(quiet=True))
            self._look_at(sample_series(rows, doubtful if node is None else [node, *doubtful], self._stamps.of))
            node = self._named_node() if chosen is None else chosen
            doubtful = [*doubtful, *(index for index in self._text if index not in doubtful)]
        value = self._first(_VALUES, self._rest)
        candidates = [index for index in self._by_preference(doubtful) if index not in (node, value)]
        unnamed = node is None
        if unnamed:
            node = self._guessed_node(candidates, value)
        candidates = [index for index in candidates if index != node]
        key = self._key(node, candidates, value)
        if node is None and self._stamps.columns and not key:
            return self._node_columns()
        if not self._stamps.columns and node is not None and not key and self._rows.repeats(node):
            raise self._not_found("time column", "--time-column")
        parts = [index for index in key if self._is_part(index)]
        if self._alone and chosen is None and node is not None and parts and self._rows.distinct(node) == 1:
            node, key, unnamed = parts[0], [index for index in key if index != parts[0]], True
        return self._row_layout(node, key, value, unnamed=unnamed)

    def _look_at(self, rows: list[list[str]]) -> None:
        times: dict[str, int | None] = {}
        for stamp in dict.fromkeys(map(self._stamps.of, rows)) if self._stamps.columns else ():
            with suppress(ValueError, OverflowError, InputError):
                times[stamp] = self._read_time(stamp)
        timed = [row for row in rows if self._stamps.of(row) in times] if times else rows
        # Rows that repeat others whole are no sign of a further column.
        self._sample = list(map(list, dict.fromkeys(map(tuple, timed)))) if times else rows
        self._rows = Rows(self._sample, np.array([times.get(self._stamps.of(row), 0) for row in self._sample]))
        self._cells = filled_cells(self._sample)
        named = (index for index, key in enumerate(self._keys) if not re.fullmatch(r"(unnamed_\d+)?", key))
        self._rest = [index for index in named if index not in self._stamps.columns]
        self._text = [i for i in self._rest if 2 * sum(map(is_number, self._cells[i])) < len(self._cells[i])]

    def _first(self, wanted: Sequence[str], among: Sequence[int]) -> int | None:
        return next((index for name in wanted for index in among if self._keys[index] == name), None)

    def _not_found(self, what: str, flag: str) -> InputError:
        return InputError(f"found no {what} in the header {quote(', '.join(self._header), 200)}; name it with {flag}")

    def _named_node(self) -> int | None:
        """Of several, a poller's own name has fewer values than those of the nodes that it polls."""
        named = [index for name in NODES for index in self._rest if self._keys[index] == name and self._cells[index]]
        counts = [len({_without_port(row[index]) for row in self._sample}) for index in named]
        return next((index for index, count in zip(named, counts, strict=True) if 1.5 * count > max(counts)), None)

    def _candidates(self, node: int | None) -> list[int]:
        """The columns that may tell rows apart. Whole numbers are readings, unless something speaks against it."""
        repeats = self._rows.repeats(node) > 0
        few = node is None or self._rows.distinct(node) <= 2
        tall = self._first(_VALUES, self._rest) is not None

        def may_count(index: int) -> bool:
            cells = self._cells[index]
            if not cells or not all(map(_ID.fullmatch, cells)):
                return tall and not cells
            if _NUMBERED.search(self._keys[index]):
                return True
            return not names_a_measure(self._keys[index]) and (repeats or (few and self._rows.distinct(index) <= 2))

        worded = (index for index in self._text if not is_date(self._cells[index][0]))
        return [i for i in (*worded, *(i for i in self._rest if i not in self._text and may_count(i))) if i != node]

    def _by_preference(self, candidates: list[int]) -> list[int]:
        def rank(index: int) -> tuple[object, ...]:
            key, cells = self._keys[index], self._cells[index]
            telling = key in _SENSORS or (index in self._text and any(map(names_a_measure, cells)))
            counted = index not in self._text and bool(_NUMBERED.search(key))
            longest = max(map(len, cells), default=0)
            return (
                key in column_names.UNIT,
                not telling,
                not (counted and longest < 5),
                index not in self._text,
                longest,
            )

        return sorted(candidates, key=rank)

    def _is_sensor(self, index: int, value: int | None) -> bool:
        by_values = 2 * sum(map(names_a_measure, self._cells[index])) > len(self._cells[index])
        return index in self._text and value is not None and (self._keys[index] in column_names.SENSOR or by_values)

    def _is_part(self, index: int) -> bool:
        key = self._keys[index]
        is_id = key.endswith("id") and not PART.search(key) and index not in self._text
        return (
            not is_id
            and key not in (*_SENSORS, *column_names.UNIT)
            and not any(map(names_a_measure, self._cells[index]))
        )

    def _guessed_node(self, candidates: list[int], value: int | None) -> int | None:
        """With no heading to go by: the column that tells most rows of one time apart, and is no sensor's name."""
        rows = self._rows
        free = [i for i in candidates if not self._is_sensor(i, value) and self._keys[i] not in column_names.UNIT]
        by_heading = self._first(("id", "name"), [index for index in self._rest if not self._is_sensor(index, value)])
        if not self._stamps.columns:
            # In a single step, only a column with no repeats can hold the names.
            tall = any(self._is_sensor(index, value) for index in candidates)
            unique = (i for i in free if i in self._text and (tall or rows.distinct(i) == len(self._sample)))
            return next(unique, by_heading)
        sensors = [index for index in candidates if self._is_sensor(index, value)]
        if key := rows.find_key(None, sensors, free)[len(sensors) :]:
            return max(key, key=lambda index: (not PART.search(self._keys[index]), rows.distinct(index)))
        return max((index for index in free if index in self._text), key=rows.distinct, default=by_heading)

    def _key(self, node: int | None, candidates: list[int], value: int | None) -> list[int]:
        rows, key = self._rows, list[int]()
        sensors = [i for name in _SENSORS for i in self._text if self._keys[i] == name and i in candidates]
        sensors = [i for i in sensors if value is not None and {*map(str.lower, self._cells[i])} - GENERIC]
        # These may never meet at one time, as when sensors are polled in turn.
        key += [index for index in sensors if rows.distinct(node, index) > rows.distinct(node)][:1]
        if self._stamps.columns:
            # Idle parts may well read alike.
            parts = any(PART.search(self._keys[index]) or "index" in self._keys[index] for index in candidates)
            readings = [index for index in self._rest if index not in (node, *candidates, *self._text)]
            key = rows.find_key(node, key, candidates, () if parts or value is not None else readings)
        # The sensor's own column is named even if it tells no rows apart, unless a tag has said what is measured.
        names = [cell for index in key if index in self._text for cell in self._cells[index]]
        has_own = any(index in key and self._keys[index] != "name" for index in sensors)
        if not has_own and 2 * sum(map(names_a_measure, names)) <= len(names):
            spare = [index for index in sensors if index not in key]
            key = sorted(spare, key=lambda i: not any(map(names_a_measure, self._cells[i])))[:1] + key
        return key

    def _row_layout(self, node: int | None, key: list[int], value: int | None, *, unnamed: bool) -> Layout:
        named = value is not None and any(index in self._text for index in key)
        unit = self._first(column_names.UNIT, self._text) if value is not None else None
        rest = [index for index in self._rest if index not in (node, unit, *key)]
        labels = {
            self._names[i]: i
            for i in rest
            if i != value and (i in self._text or self._keys[i] in column_names.NUMERIC_LABELS)
        }
        read = [index for index in rest if index not in labels.values()]
        if named and value is not None:
            # Beside a value, other numbers are its status or its limits. Rows that have none may have other fields.
            bare = [row for row in self._sample if is_missing(row[value])]
            read = [i for i in read if i == value or 2 * _filled(bare, i) > _filled(self._sample, i)]
        if not read:
            raise InputError(f"no column holds numbers; the header is {quote(', '.join(self._header), 200)}")
        entity = ONE_SERVER if node is None and self._stamps.columns else None
        series = [ValueColumn(i, entity, *_sensor(self._names[i], nameless=named and i == value)) for i in read]
        said = [*self._keys, *(cell for index in self._text for cell in self._cells[index][:20])]
        about_gpus = bool(re.search(r"gpu|dcgm|nvidia", " ".join(said), re.IGNORECASE))
        rows = ((row[node] if node is not None else "", *(row[index] for index in key)) for row in self._sample)
        heading = "" if node is None else self._keys[node]
        word = part_word(heading, about_gpus) if node is not None and unnamed and self._is_part(node) else ""
        return Layout(
            _checked(series),
            self._describe(node, key),
            node,
            _without_port if heading == "instance" else partial(_numbered, word),
            key,
            Namer([self._keys[index] for index in key], rows, about_gpus) if key else None,
            unit,
            labels,
            unread=[self._header[index] for index in rest if index not in (*read, *labels.values())],
            anonymous=unnamed and (node is None or bool(word or _NUMBERED.search(heading))),
        )

    def _describe(self, node: int | None, key: list[int]) -> str:
        each = " and ".join(self._header[index] for index in (node, *key) if index is not None)
        whose = "one server's own log" if node is None else f"the node is {self._header[node]}"
        return f"a row for each {each}; {whose}" if key else f"a row for each {each or 'node'}"

    def _node_columns(self) -> Layout:
        among = [index for index in self._rest if index not in self._text]
        if not among:
            raise InputError("the table has a time column and nothing else")
        headings = [self._header[index] for index in among]
        # Many rows for one time are rows of nodes, whose names are missing.
        if 2 * len({*map(self._stamps.of, self._sample)}) < len(self._sample):
            raise self._not_found("column of node names", "--entity-column")
        unread = [self._header[index] for index in self._text]
        bare = [split_unit(heading) for heading in headings]
        if pairs := split_nodes([name for name, _ in bare]):
            series = [
                ValueColumn(index, node, *(_sensor(sensor) if unit is None else (sensor, unit)))
                for index, (node, sensor), (_, unit) in zip(among, pairs, bare, strict=True)
            ]
            parts = any(re.fullmatch(rf"({PART.pattern})_?\d+", node, re.IGNORECASE) for node, _ in pairs)
            return Layout(_checked(series), "a column for each node and sensor", unread=unread, anonymous=parts)
        shapes = {re.sub(r"\d+", "0", heading) for heading in headings}
        if len(self._sample) > 1 and (len(shapes) > 1 or len(among) == 1) and any(map(names_a_measure, shapes)):
            series = [ValueColumn(index, ONE_SERVER, *_sensor(self._names[index])) for index in among]
            return Layout(
                _checked(series), "one server's own log, a column for each sensor", unread=unread, anonymous=True
            )
        if 2 * len(shapes) > len(among) + 1:
            raise self._not_found("column of node names", "--entity-column")
        series = [ValueColumn(index, name, "value", unit) for index, (name, unit) in zip(among, bare, strict=True)]
        return Layout(_checked(series), "a column for each node", unread=unread)


def _filled(rows: list[list[str]], column: int) -> int:
    return sum(not is_missing(row[column]) for row in rows)


def _sensor(heading: str, *, nameless: bool = False) -> tuple[str | None, Unit | None]:
    name, unit = split_unit(heading)
    return None if nameless else name, unit


def _numbered(word: str, cell: str) -> str:
    return word + cell if cell.isdecimal() else cell


def _without_port(cell: str) -> str:
    return column_names.without_port(clean(cell))


def _checked(series: list[ValueColumn]) -> list[ValueColumn]:
    for names, count in Counter((one.entity, one.sensor) for one in series).items():
        given = [name for name in names if name is not None]
        if count > 1:
            raise InputError(f"the header has the column {quote(' '.join(given))} {count} times")
        if not all(map(is_name, given)):
            raise InputError(f"the heading {quote(' '.join(given))} must be 1 to 200 printable characters")
    return series
