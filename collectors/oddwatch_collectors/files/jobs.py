"""This module reads a table of the jobs that ran on a cluster.

The table has either a row for each job, as from `sacct`, or a row for each job, node and time at which the job was
seen.
"""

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
from oddwatch_collectors.files.cells.whitespace import clean
from oddwatch_collectors.files.discover import TableFilter, open_sheet
from oddwatch_collectors.files.sheets.base import Sheet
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


class JobRun(NamedTuple):
    """A `JobRun` is one job's time on some nodes.

    Times are in milliseconds since the epoch, and `end` is the first moment at which the job is gone.
    """

    job: str
    nodes: tuple[str, ...]
    start: int
    end: int
    user: str
    partition: str
    name: str


def read_jobs(path: Path, zone: tzinfo, date_order: str | None) -> list[JobRun]:
    """Return the runs in a table of jobs, or raise `InputError`. Job steps and jobs that never started are skipped."""
    table_filter = TableFilter(lambda sheet: "job" in _find_columns(sheet), "lists no jobs")
    sheet = open_sheet(path, None, logging.getLogger("oddwatch.input").warning, table_filter=table_filter)
    columns = _find_columns(sheet)
    row_per_job = "start" in columns and ("end" in columns or "time" not in columns)
    start_name = "start" if row_per_job else "time"
    if lacking := [name for name in ("job", "nodes", start_name) if name not in columns]:
        header = quote(", ".join(sheet.header), 200)
        raise InputError(f"{path}: no column is named {_HEADINGS[lacking[0]][0]}; the header is {header}")
    time_columns = [columns[name] for name in (start_name, "end") if name in columns]
    dates = DateReader(
        date_order, zone, lambda: (row[column] for _, row in sheet.rows(quiet=True) for column in time_columns)
    )
    read_time = cache(_time_reader(dates))
    names = [name for name in columns if name not in ("time", "start", "end")]
    job_cells = itemgetter(*map(columns.get, names))
    end_column = columns.get("end") if row_per_job else None

    @cache
    def read_job(*cells: str) -> JobRun | None:
        row = dict.fromkeys(_HEADINGS, "") | dict(zip(names, map(clean, cells), strict=True))
        return _undated_run(row, row_per_job=row_per_job)

    runs = []
    for line, cells in sheet.rows():
        try:
            run = read_job(*job_cells(cells))
            if run and (start := read_time(cells[columns[start_name]])) is not None:
                runs.append((run, start, None if end_column is None else read_time(cells[end_column])))
        except (ValueError, InputError) as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    sheet.close()
    if not runs:
        raise InputError(f"{path} lists no job that ran")
    if not row_per_job:
        return _runs_from_sightings([(run, time) for run, time, _ in runs])
    return [run._replace(start=start, end=end or LATEST) for run, start, end in runs]


def _undated_run(row: dict[str, str], *, row_per_job: bool) -> JobRun | None:
    """Return the run that a row describes, without its times, or None for a job step or a row with no job or nodes."""
    # A spreadsheet may write a job as `12.0` or `1.200`. From sacct those are steps, which have no user.
    is_step = row_per_job and row["job"].count(".") == 1 and not row["user"]
    job = label_value(row["job"])
    if _GROUPED.fullmatch(job):
        job = re.sub(r"\D", "", job)
    if is_step or job.lower() in _BLANK or row["nodes"].lower() in _BLANK:
        return None
    if job.startswith("#"):
        # Taken as an id, an error such as #REF! would make one job of nodes that have nothing to do with each other.
        raise ValueError(f"{quote(job)} is a spreadsheet's error, not a job")
    return JobRun(job, tuple(expand_hostlist(row["nodes"])), 0, LATEST, row["user"], row["partition"], row["name"])


def _find_columns(sheet: Sheet) -> dict[str, int]:
    keys = [column_names.key(heading) for heading in sheet.header]
    found = {name: [keys.index(key) for key in spellings if key in keys] for name, spellings in _HEADINGS.items()}
    return {name: places[0] for name, places in found.items() if places}


def _time_reader(dates: DateReader) -> Callable[[str], int | None]:
    """Return a parser of times that gives None for a blank cell, and whose errors name config keys and not flags."""

    def read(cell: str) -> int | None:
        try:
            return None if clean(cell).lower() in _BLANK else dates.read_earliest(cell)
        except (ValueError, OverflowError):
            raise ValueError(f"{quote(cell)} is not a time") from None
        except InputError as error:
            raise ValueError(str(error).replace("--date-order", "date_order").replace("--time", "time")) from None

    return read


def _runs_from_sightings(sightings: list[tuple[JobRun, int]]) -> list[JobRun]:
    """Join sightings into runs. A job has a node from its first sighting there until the listing after its last."""
    times = sorted({time for _, time in sightings})
    seen = defaultdict(list)
    interval = median_low([later - time for time, later in pairwise(times)] or [LATEST - times[0]])
    for run, time in sightings:
        seen[run].append(time)
    return [run._replace(start=min(run_times), end=max(run_times) + interval) for run, run_times in seen.items()]
