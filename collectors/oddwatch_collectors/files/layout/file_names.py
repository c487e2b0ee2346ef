"""Files that each hold one server or one sensor over the same time, and say which only in their names."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePath

from oddwatch_collectors.batch import Batch
from oddwatch_collectors.files.layout.infer import ONE_SERVER
from oddwatch_collectors.files.layout.keys import GENERIC
from oddwatch_collectors.files.layout.reader import TableReader

_NOT_OF_THE_NAME = re.compile(
    r"^\w+=|(\.(csv|tsv|txt|log|jsonl?|parquet|xlsx|gz|bz2|xz|zst))+$|[-_. ]?(19|20)\d\d-?\d\d-?\d\d([T_ -]?\d{4,6})?"
)


def _lacks_a_sensor(reader: TableReader) -> bool:
    return not reader.layout.key and {(one.sensor or "").lower() for one in reader.layout.series} <= GENERIC


def name_sources(readers: list[TableReader], spans: list[tuple[int, int]]) -> dict[TableReader, str]:
    """Empty where the files follow one another in time, as those of one server do."""
    unsaid = [(s, r) for r, s in zip(readers, spans, strict=True) if r.layout.anonymous or _lacks_a_sensor(r)]
    unsaid.sort(key=lambda item: item[0])
    clashes = [(a, b) for (one, a), (two, b) in pairwise(unsaid) if 2 * (one[1] - two[0]) > one[1] - one[0]]
    if not clashes:
        return {}
    parts = {r: [_NOT_OF_THE_NAME.sub("", part) for part in PurePath(str(r.sheet.path)).parts] for _, r in unsaid}
    for depth in range(1, min(map(len, parts.values())) + 1):
        if all(parts[a][-depth] != parts[b][-depth] for a, b in clashes):
            return {reader: own[-depth] for reader, own in parts.items()}
    return {reader: str(reader.sheet.path)[-150:] for reader in parts}


def qualified(batch: Batch, reader: TableReader, source: str) -> Batch:
    if not reader.layout.anonymous:
        return replace(
            batch,
            sensors=[source] * len(batch.sensors),
            units=dict.fromkeys([source] * len(batch.units), next(iter(batch.units.values()), "")),
        )
    names = {name: source if name == ONE_SERVER else f"{source}/{name}" for name in batch.entities}
    return replace(batch, entities=list(names.values()), labels={names[n]: own for n, own in batch.labels.items()})
