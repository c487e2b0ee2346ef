"""A table of the jobs that ran: a row for each job, as from `sacct`, or one for each job, node and time."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable
from datetime import tzinfo
from functools import cache
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

from oddwatch_collectors import column_names
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.dates import DateReader
from oddwatch_collectors.files.discover import TableFilter, open_sheet
from oddwatch_collectors.files.sheets.base import Sheet, clean
from oddwatch_collectors.hostlist import expand_hostlist
from oddwatch_collectors.labels import label_value
from oddwatch_collectors.times import LATEST

_HEADINGS = {
    "job": ("job", "job_id", "jobid", "jobidraw"),
    "nodes": ("nodelist", "node_list", *column_names.ENTITY, "nodes"),
    "start": ("start", "start_time", "started"),
    "end": ("end", "end_time", "ended"),
    "time": column_names.TIME,
    "user": ("user", "user_name", "username"),
    "partition": ("partition",),
    "name": ("jobname", "job_name", "name"),
}
_BLANK = column_names.MISSING | {"none assigned", "total", "grand total"}
_GROUPED = re.compile(r"\d{1,3}([,. ']\d{3})+")


class Run(NamedTuple):
    """One job's time on some nodes. `end` is the first moment at which it is gone."""

    job: str
    nodes: tuple[str, ...]
    start: int
    end: int
    user: str
    partition: str
    name: str


def read_jobs(path: Path, zone: tzinfo, date_order: str | None) -> list[Run]:
    """Jobs that never started and the steps of jobs are passed over. Raises InputError."""
    wish = TableFilter(lambda sheet: "job" in _places(sheet), "lists no jobs")
    sheet = open_sheet(path, None, logging.getLogger("oddwatch.input").warning, wish=wish)
    places = _places(sheet)
    first = "start" if "start" in places and ("end" in places or "time" not in places) else "time"
    if lacking := [name for name in ("job", "nodes", first) if name not in places]:
        header = quote(", ".join(sheet.header), 200)
        raise InputError(f"{path}: no column is named {_HEADINGS[lacking[0]][0]}; the header is {header}")
    dated = [places[name] for name in (first, "end") if name in places]
    dates = DateReader(date_order, zone, lambda: (row[c] for _, row in sheet.rows(quiet=True) for c in dated))
    moment, runs = cache(_reader(dates)), []
    names = [name for name in places if name not in ("time", "start", "end")]

    @cache
    def undated(*cells: str) -> Run | None:
        row = dict.fromkeys(_HEADINGS, "") | dict(zip(names, map(clean, cells), strict=True))
        # A spreadsheet may write a job as `12.0` or `1.200`. From sacct those are steps, which have no user.
        is_step = first == "start" and row["job"].count(".") == 1 and not row["user"]
        job = label_value(row["job"])
        job = re.sub(r"\D", "", job) if _GROUPED.fullmatch(job) else job
        if is_step or job.lower() in _BLANK or row["nodes"].lower() in _BLANK:
            return None
        if job.startswith("#"):
            # As an id, it would make one job of nodes that have nothing to do with each other.
            raise ValueError(f"{quote(job)} is a spreadsheet's error, not a job")
        return Run(job, tuple(expand_hostlist(row["nodes"])), 0, LATEST, row["user"], row["partition"], row["name"])

    described, ending = itemgetter(*map(places.get, names)), places.get("end") if first == "start" else None
    for line, cells in sheet.rows():
        try:
            if (run := undated(*described(cells))) and (start := moment(cells[places[first]])) is not None:
                runs.append((run, start, None if ending is None else moment(cells[ending])))
        except (ValueError, InputError) as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    sheet.close()
    if not runs:
        raise InputError(f"{path} lists no job that ran")
    if first == "time":
        return _joined([(run, time) for run, time, _ in runs])
    return [run._replace(start=start, end=end or LATEST) for run, start, end in runs]


def _places(sheet: Sheet) -> dict[str, int]:
    keys = [column_names.key(heading) for heading in sheet.header]
    found = {name: [keys.index(key) for key in spellings if key in keys] for name, spellings in _HEADINGS.items()}
    return {name: places[0] for name, places in found.items() if places}


def _reader(dates: DateReader) -> Callable[[str], int | None]:
    def read(cell: str) -> int | None:
        try:
            return None if clean(cell).lower() in _BLANK else dates.roughly(cell)
        except (ValueError, OverflowError):
            raise ValueError(f"{quote(cell)} is not a time") from None
        except InputError as error:
            raise ValueError(str(error).replace("--date-order", "date_order").replace("--time", "time")) from None

    return read


def _joined(sightings: list[tuple[Run, int]]) -> list[Run]:
    """A job has a node from its first sighting there until the listing after its last."""
    times, seen = sorted({time for _, time in sightings}), defaultdict(list)
    interval = median_low([later - time for time, later in pairwise(times)] or [LATEST - times[0]])
    for run, time in sightings:
        seen[run].append(time)
    return [run._replace(start=min(own), end=max(own) + interval) for run, own in seen.items()]
