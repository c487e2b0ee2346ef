"""These routes describe, list and aggregate the stored records of a records stream, such as its flights."""

from datetime import timedelta
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from fastapi import Query

from oddwatch.analytics import qcat_preview
from oddwatch.analytics.aggregate import aggregate
from oddwatch.api.parameters import STREAM_PREFIX, FilterParam
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.records import (
    CategoryDistributionJson,
    NumberDistributionJson,
    RecordGroupJson,
    RecordJson,
    RecordsAboutJson,
)
from oddwatch.api.streams.record_filters import EPOCH_DATE, FiltersDep, OverdueDep, QcatRegistryDep, SelectedRecordsDep
from oddwatch.records import statistic
from oddwatch_collectors.records.airports import find_airport

router = make_router("records", f"{STREAM_PREFIX}/records")

_GroupByParam = Annotated[
    list[str],
    Query(default_factory=list, max_length=3, description="Write `origin`, or `hour:2` for bins that are 2 wide."),
]

_SHOWN_SETTINGS = {
    "preset",
    "noun",
    "timezone",
    "categories",
    "numbers",
    "measure",
    "unit",
    "bad_from",
    "failed",
    "causes",
    "watch",
}
_MAX_LISTED_VALUES = 2000
_HOLIDAY_MARGIN_DAYS = 7
_LAST_HOLIDAY_DAY = 47_000
"""This day is in 2098. It bounds the years that are looked up if a record has an absurd date."""


@lru_cache(maxsize=32)
def _us_holidays(first: int, last: int) -> dict[int, str]:
    """Return the names of the United States' holidays within a week of a period. Days are counted from 1970."""
    from holidays import country_holidays

    days = first - _HOLIDAY_MARGIN_DAYS, last + _HOLIDAY_MARGIN_DAYS
    start, end = (EPOCH_DATE + timedelta(min(max(day, 0), _LAST_HOLIDAY_DAY)) for day in days)
    holidays = country_holidays("US", years=range(start.year, end.year + 1), observed=False)
    return {(day - EPOCH_DATE).days: name for day, name in holidays.items() if start <= day <= end}


@router.get("/about")
def about_records(registry: QcatRegistryDep, overdue: OverdueDep) -> Json[RecordsAboutJson]:
    """Describe the records' attributes and the days that they cover, and for flights their airports and holidays."""
    stream = registry.stream
    table = registry.table.view()
    tables = [table, overdue] if overdue else [table]
    ends = [int(end(one.columns["day"])) for one in tables if one.size for end in (np.min, np.max)]
    days = (min(ends), max(ends)) if ends else None

    def values(*columns: str) -> list[str]:
        return sorted({value for one in tables for column in columns for value in one.names[column]} - {""})

    codes = values("origin", "dest") if stream.preset else []
    return untyped_json(
        stream.model_dump(include=_SHOWN_SETTINGS)
        | {
            "judged_seconds": statistic.SPANS[-1] * stream.step,
            "count": table.size,
            "days": days,
            "values": {name: values(name)[:_MAX_LISTED_VALUES] for name in stream.watch},
            "places": {code: airport._asdict() for code in codes if (airport := find_airport(code))},
            "holidays": _us_holidays(*days) if stream.preset and days else {},
        }
    )


@router.get("/aggregate")
def aggregate_records(
    registry: QcatRegistryDep, filters: FiltersDep, overdue: OverdueDep, by: _GroupByParam, qcat: FilterParam = None
) -> Json[list[RecordGroupJson]]:
    """Group the matching records, and return each group's count, mean measure, failures, causes and surprisal.

    `start` and `end` limit the records' own times. With a carrier in `where`, `top` keeps that carrier's busiest
    airports. With `overdue`, a group that has only overdue flights is returned too, with a count of 0.
    """
    stream, table = registry.stream, registry.table.view()
    if overdue:
        rows, overdue_rows = filters.rows(stream, table, overdue)
        waiting = overdue.batch(overdue_rows)
    else:
        (rows,), waiting = filters.rows(stream, table), None
    return untyped_json(aggregate(stream, table, rows, by, registry.scored(qcat).surprisal(table), waiting))


@router.get("")
def list_records(
    selected: SelectedRecordsDep,
    qcat: FilterParam = None,
    order: Literal["surprisal", "latest", "sample"] = "surprisal",
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
) -> Json[list[RecordJson]]:
    """List the most surprising of the matching records, the latest of them, or an even sample."""
    rows = selected.rows
    bits = selected.registry.scored(qcat).surprisal(selected.snapshot)
    if order == "surprisal":
        rank = -np.nan_to_num(bits[rows], nan=-1)
        best = np.sort(np.argpartition(rank, limit)[:limit]) if len(rows) > limit else np.arange(len(rows))
        rows = rows[best[np.argsort(rank[best], kind="stable")]]
    elif order == "latest":
        rows = rows[::-1][:limit]
    else:
        rows = qcat_preview.spread_out(rows, limit)
    scored = zip(selected.snapshot.batch(rows).records(), bits[rows].astype(float).round(4).tolist(), strict=True)
    return untyped_json([record | {"surprisal": surprisal} for record, surprisal in scored])


@router.get("/distributions")
def attribute_distributions(
    selected: SelectedRecordsDep,
) -> Json[list[CategoryDistributionJson | NumberDistributionJson]]:
    """Return a histogram of each attribute of the matching records."""
    return untyped_json(qcat_preview.distributions(selected.snapshot, selected.rows))
