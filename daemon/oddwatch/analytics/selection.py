"""This module selects the stored records that match a query's `where` terms, its period and its `top` limit."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from oddwatch.analytics.table import TableSnapshot
from oddwatch.config.records import RecordStream
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.records.airports import airport_code
from oddwatch_collectors.records.flights import PLACES
from oddwatch_scoring.arrays import Ints, Mask

FAILED = "failed"
"""In queries and their results, a failed record has this value for the measure."""


def attribute(view: TableSnapshot, name: str) -> str:
    """Return the name, or raise `InputError` if the records have no such attribute."""
    if name not in view.columns or name == "time":
        known = ", ".join(column for column in view.columns if column != "time")
        raise InputError(f"the records have no attribute {quote(name)}; they have {known}")
    return name


def failed(stream: RecordStream, view: TableSnapshot, name: str, rows: Ints | slice = slice(None)) -> Mask | None:
    """Return which of the rows failed if `name` is the measure, whose value a failure replaces, and otherwise None."""
    return view.columns[stream.failed][rows] > 0 if stream.failed and name == stream.measure else None


def select(
    stream: RecordStream,
    tables: Sequence[TableSnapshot],
    where: Sequence[str],
    top: int | None,
    top_in: Sequence[str],
    bounds: Mapping[str, tuple[int, int]],
) -> list[Ints]:
    """Return each table's rows that match the terms in `where`, and lie within the `bounds`, both ends included.

    A term is `name:value`, or `name:low..high` with the high end left out. Terms of one name are alternatives. `top`
    keeps the records whose `top_in` attributes are all among the busiest values of the first watched category. The
    busiest are counted in all tables together. Terms on numbers and on the other watched categories apply before that,
    so a carrier has its own busiest airports, and terms on any other category apply after it.
    """
    terms: dict[str, list[str]] = {}
    for term in where:
        name, _, wanted = term.partition(":")
        wanted = airport_code(wanted) if stream.preset and name in PLACES else wanted
        terms.setdefault(attribute(tables[0], name), []).append(wanted)
    categories = tables[0].names.keys()
    allowed = {name: terms.pop(name) for name in terms.keys() & categories - {*stream.watch[1:]}}
    kept = [_matching(stream, table, terms) for table in tables]
    for table, own in zip(tables, kept, strict=True):
        for name, (low, high) in bounds.items():
            own &= (table.columns[name] >= low) & (table.columns[name] <= high)
    if top and stream.watch:
        busiest = _busiest(tables, kept, stream.watch[0])[:top]
        for name in top_in or stream.watch[:1]:
            if attribute(tables[0], name) not in categories:
                raise InputError(f"top_in takes categories, and {name} is a number")
            if name not in terms:
                allowed.setdefault(name, busiest)
    return [np.flatnonzero(own & _matching(stream, table, allowed)) for table, own in zip(tables, kept, strict=True)]


def _busiest(tables: Sequence[TableSnapshot], kept: Sequence[Mask], column: str) -> list[str]:
    """Return a category's values, in descending order of their number of kept records."""
    counts: Counter[str] = Counter()
    for table, own in zip(tables, kept, strict=True):
        names = table.names[column]
        counts.update(dict(zip(names, np.bincount(table.columns[column][own], minlength=len(names)), strict=True)))
    return sorted(counts, key=lambda name: (-counts[name], name))


def _matching(stream: RecordStream, view: TableSnapshot, terms: dict[str, list[str]]) -> Mask:
    """Return which records match one of the alternatives of every attribute in `terms`."""
    kept = np.ones(view.size, bool)
    for name, alternatives in terms.items():
        if name in view.names:
            wanted = set(alternatives)
            kept &= np.array([value in wanted for value in view.names[name]], bool)[view.columns[name]]
        else:
            kept &= np.logical_or.reduce([_in_range(stream, view, name, one) for one in alternatives])
    return kept


def _in_range(stream: RecordStream, view: TableSnapshot, name: str, wanted: str) -> Mask:
    """Return which records match one term on a number. A failed record's measure matches only `FAILED`."""
    values, failures = view.columns[name], failed(stream, view, name)
    if wanted == FAILED and failures is not None:
        return failures
    try:
        low, dots, high = wanted.partition("..")
        bounds = np.clip([float(low or -math.inf), float(high or math.inf)] if dots else [float(low)], -1e38, 1e38)
    except ValueError:
        raise InputError(f"{name} is a number, so {quote(wanted)} must be one, or low..high") from None
    ends = bounds.astype(values.dtype)
    inside: Mask = (values >= ends[0]) & (values < ends[1]) if dots else values == ends[0]
    return inside if failures is None else inside & ~failures
