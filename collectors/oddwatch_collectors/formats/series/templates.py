"""Name a new series after one that differs from it only in its node, which is several times as quick as reading it."""

import re
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import numpy as np

from oddwatch_collectors.formats.series.table import REFUSED, Model, SeriesTable, entity_of

_LONGEST, _MAX_MODELS = 1000, 50_000


class SeriesTemplates:
    """A series is given as its `text` in the format, and whatever else has a part in its name as `rest`."""

    def __init__(self, table: SeriesTable, spelling: Callable[[bytes], bytes]) -> None:
        """`spelling` makes a pattern for a tag of some name, whose one group is a value that needs no unescaping."""
        self._table, self._spelling = table, spelling
        self._tag, self._pattern = "", re.compile(b"(?!)")
        self._mark = b"", 0
        """The tag's name with the byte after it, and how far it is from there to the value."""

    def name(self, text: bytes, rest: Hashable, time: int) -> int:
        """The series' number. REFUSED means only that it has to be read."""
        model, node = self._model(text, rest)
        return self._table.add_like(model, _entity(self._tag, node), time) if model else REFUSED

    def name_all(self, data: bytes, rows: Any, columns: tuple[str, ...], times: Any, rest: Hashable = None) -> Any:
        """The numbers of these rows' series, which also go into the index. If any has to be read, None, and no change.

        `columns` say where a text starts and ends. Two more do so for a rest that differs from row to row.
        """
        from oddwatch_collectors.formats.series.template_kernels import cut, kinds

        if not self._table.models or not len(rows):
            return None
        first, series = kinds(rows["key"])
        places = np.zeros((4, len(first)), np.int64)
        places[: len(columns)] = [rows[column][first] for column in columns]
        if (places[1] - places[0]).max() > _LONGEST or not (cuts := cut(data, places, *self._mark)):
            return None
        (shapes, model_of), (nodes, node_of), models = kinds(cuts.shapes), kinds(cuts.nodes), []
        for row in shapes.tolist():
            start, end, rest_start, rest_end = places[:, row].tolist()
            model, node = self._model(text := data[start:end], data[rest_start:rest_end] or rest)
            if not model or node != data[cuts.starts[row] : cuts.ends[row]] or text.count(node) > 1:
                return None
            models.append(model)
        spans = zip(cuts.starts[nodes].tolist(), cuts.ends[nodes].tolist(), strict=True)
        entities = [_entity(self._tag, data[start:end]) for start, end in spans]
        if (numbers := self._table.add_all_like(models, model_of, entities, node_of, times[first])) is None:
            return None
        self._table.index.add_all(rows["key"][first], numbers)
        return numbers[series]

    def learn(self, text: bytes, rest: Hashable, number: int) -> None:
        """Takes the series that was just added to the table."""
        model, models = self._table.model, self._table.models
        if model is None or model.number != number or len(text) > _LONGEST or len(models) >= _MAX_MODELS:
            return
        if model.tag != self._tag:
            self._tag, self._pattern = model.tag, re.compile(self._spelling(model.tag.encode()))
        # A name that also stands elsewhere, as in a poller's URL, may have been taken from there.
        parts = self._pattern.split(text)
        if len(parts) == 3 and _entity(model.tag, parts[1]) == model.entity and text.count(model.entity.encode()) == 1:
            models[self._tag, parts[0], parts[2], rest] = model
            tag, value = model.tag.encode(), next(self._pattern.finditer(text)).start(1)
            at = text.rindex(tag, 0, value)
            self._mark = text[at : at + len(tag) + 1], value - at

    def _model(self, text: bytes, rest: Hashable) -> tuple[Model | None, bytes]:
        """With the node's tag's value."""
        if len(text) > _LONGEST or len(parts := self._pattern.split(text)) != 3:
            return None, b""
        return self._table.models.get((self._tag, parts[0], parts[2], rest)), parts[1]


@lru_cache(maxsize=16)
def _entity(tag: str, value: bytes) -> str:
    """Bytes that are not UTF-8 make no name."""
    return entity_of(tag, value.decode(errors="surrogateescape"))
