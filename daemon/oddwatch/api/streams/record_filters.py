"""This module defines the parameters that the routes of a records stream share: its QCATs, the days and the filters.

A QCAT is a model that scores how surprising a record is among the records that share its context.
"""

from dataclasses import dataclass
from datetime import date
from typing import Annotated

from fastapi import Depends, HTTPException, Query

from oddwatch.analytics.live_flights import LiveFlights
from oddwatch.analytics.overdue import overdue_table
from oddwatch.analytics.qcat_registry import QcatRegistry
from oddwatch.analytics.selection import select
from oddwatch.analytics.table import TableSnapshot
from oddwatch.api.parameters import TimeParam, WorkerDep, time_or
from oddwatch.config.records import RecordStream
from oddwatch.model.finding import STREAM_SUBJECT
from oddwatch.records.pipeline import RecordPipeline
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.times import EARLIEST, LATEST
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
_OverdueParam = Annotated[bool, Query(description="Include the overdue flights of a live feed, which are not stored.")]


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


async def _times(start: TimeParam = None, end: TimeParam = None) -> tuple[int, int] | None:
    """Return the earliest and the latest time that a query asks for, or None if it names neither."""
    return (time_or(start, EARLIEST), time_or(end, LATEST)) if start or end else None


_TimesDep = Annotated[tuple[int, int] | None, Depends(_times)]


def _overdue_flights(worker: WorkerDep, overdue: _OverdueParam = False) -> TableSnapshot | None:
    """Return the overdue flights if they are asked for. They are known only of a live feed that has not stalled."""
    pipeline = worker.pipeline
    if not (overdue and isinstance(pipeline, RecordPipeline) and pipeline.live_feed):
        return None
    with worker.parts.pipeline_lock:
        flights = None if has_stalled(worker, pipeline) else LiveFlights.of(pipeline)
    return overdue_table(flights) if flights else None


OverdueDep = Annotated[TableSnapshot | None, Depends(_overdue_flights)]


def has_stalled(worker: StreamWorker, pipeline: RecordPipeline) -> bool:
    """Return whether the stream's input has stopped or frozen. The caller must hold the pipeline's lock."""
    return worker.status.stalled or any(found.subject == STREAM_SUBJECT for found in pipeline.alerts.firing("silent"))


@dataclass
class Filters:
    """`Filters` holds the parameters that choose a query's records."""

    bounds: dict[str, tuple[int, int]]
    """These are the lowest and the highest `day` and, if the query limits it, `time`."""
    where: list[str]
    top_in: list[str]
    top: int | None

    def rows(self, stream: RecordStream, *tables: TableSnapshot) -> list[Ints]:
        """Return the rows of each table that pass the filters."""
        return select(stream, tables, self.where, self.top, self.top_in, self.bounds)


async def _filters(
    days: DaysDep, times: _TimesDep, where: _WhereParam, top_in: _TopInParam, top: _TopParam = None
) -> Filters:
    return Filters({"day": days} | ({"time": times} if times else {}), where, top_in, top)


FiltersDep = Annotated[Filters, Depends(_filters)]


@dataclass
class SelectedRecords:
    """`SelectedRecords` holds a snapshot of a stream's records, and the rows of it that pass a query's filters."""

    registry: QcatRegistry
    snapshot: TableSnapshot
    rows: Ints


def _select_records(registry: QcatRegistryDep, filters: FiltersDep) -> SelectedRecords:
    snapshot = registry.table.view()
    return SelectedRecords(registry, snapshot, *filters.rows(registry.stream, snapshot))


SelectedRecordsDep = Annotated[SelectedRecords, Depends(_select_records)]
