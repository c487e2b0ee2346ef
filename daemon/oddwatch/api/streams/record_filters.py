"""This module defines the parameters that the routes of a records stream share: its QCATs, the days and the filters.

A QCAT is a model that scores how surprising a record is among the records that share its context.
"""

from dataclasses import dataclass
from datetime import date
from typing import Annotated

from fastapi import Depends, HTTPException, Query

from oddwatch.analytics.qcat_registry import QcatRegistry
from oddwatch.analytics.selection import select
from oddwatch.analytics.table import TableSnapshot
from oddwatch.api.parameters import WorkerDep
from oddwatch_scoring.arrays import Ints

EPOCH_DATE = date(1970, 1, 1)

_DayParam = Annotated[date | None, Query(description="Give a local date. The first and the last day are included.")]
_WhereParam = Annotated[
    list[str],
    Query(default_factory=list, max_length=64, description="Write `origin:ORD`, `hour:6..12` or `delay:failed`."),
]
_TopInParam = Annotated[
    list[str],
    Query(
        default_factory=list,
        max_length=4,
        description="`top` applies to these categories, or by default to the first watched category.",
    ),
]
_TopParam = Annotated[int | None, Query(ge=1, le=10_000, description="Keep only this many of the busiest values.")]


async def _qcat_registry(worker: WorkerDep) -> QcatRegistry:
    """Return the stream's QCATs, which also hold its table of records. Answer 404 for a fleet."""
    if worker.parts.qcats is None:
        raise HTTPException(404, f"{worker.stream.name} is a fleet, and has no records")
    return worker.parts.qcats


QcatRegistryDep = Annotated[QcatRegistry, Depends(_qcat_registry)]


async def _days(first: _DayParam = None, last: _DayParam = None) -> tuple[int, int]:
    """Return the first and the last day that a query asks for, in days since 1970."""
    return ((first or date.min) - EPOCH_DATE).days, ((last or date.max) - EPOCH_DATE).days


DaysDep = Annotated[tuple[int, int], Depends(_days)]


@dataclass
class SelectedRecords:
    """`SelectedRecords` holds a snapshot of a stream's records, and the rows of it that pass a query's filters."""

    registry: QcatRegistry
    snapshot: TableSnapshot
    rows: Ints


def _select_records(
    registry: QcatRegistryDep, days: DaysDep, where: _WhereParam, top_in: _TopInParam, top: _TopParam = None
) -> SelectedRecords:
    snapshot = registry.table.view()
    return SelectedRecords(registry, snapshot, select(registry.stream, snapshot, where, top, top_in, days))


SelectedRecordsDep = Annotated[SelectedRecords, Depends(_select_records)]
