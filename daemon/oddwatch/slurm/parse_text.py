"""This module parses the output of sinfo and squeue into nodes, jobs and comments."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

from oddwatch.model.slurm import SlurmJob, SlurmNode
from oddwatch.slurm.client import SlurmError
from oddwatch_collectors.errors import quote
from oddwatch_collectors.hostlist import expand_hostlist
from oddwatch_collectors.times import from_datetime, from_epoch

# Free text comes last, since it may hold the separator.
NODE_FORMAT, JOB_FORMAT = "%N|%R|%T|%f|%G|%H|%u|%E", "%A|%i|%u|%P|%N|%S|%j"
COMMENT_FORMAT = "NodeList:|,Comment:"
MAX_JOB_NAME_CHARACTERS = 200

_BLANKS = ("none", "(null)", "n/a", "unknown")
_STATE = re.compile(r"([a-z_]+(?:\+[a-z_]+)*)([*~#!%$@^+-]*)")
_STATE_FLAGS = {
    "drained": ("idle", "drain"),
    "draining": ("allocated", "drain"),
    "failing": ("allocated", "fail"),
    "maint": ("maintenance",),
    "inval": ("invalid_reg",),
    "reboot": ("reboot_requested",),
    "power_up": ("powering_up",),
}
_SUFFIX_FLAGS = {
    "*": "not_responding",
    "~": "powered_down",
    "#": "powering_up",
    "!": "power_down",
    "%": "powering_down",
    "$": "maintenance",
    "@": "reboot_requested",
    "^": "reboot_issued",
    "-": "planned",
    "+": "completing",
}


def read_nodes(text: str) -> dict[str, SlurmNode]:
    """Return the nodes that sinfo printed in `NODE_FORMAT`, by name. A node has a row for each of its partitions."""
    nodes: dict[str, SlurmNode] = {}
    for names, partition, state, features, *_, reason in _rows(text, "sinfo", 8, r"[^\s|]+\|"):
        if not (match := _STATE.fullmatch(state.lower())):
            raise SlurmError(f"sinfo gave {quote(state)} as a state")
        flags = [flag for word in match[1].split("+") for flag in _STATE_FLAGS.get(word, (word,))]
        flags += [_SUFFIX_FLAGS[mark] for mark in match[2]]
        for name in expand_nodes(names):
            partitions = (*(nodes[name].partitions if name in nodes else ()), *comma_list(partition.rstrip("*")))
            nodes[name] = SlurmNode(
                tuple(flags), text_or_empty(reason), tuple(sorted({*partitions})), comma_list(features)
            )
    if not nodes:
        raise SlurmError("sinfo lists no node")
    return nodes


def read_jobs(text: str) -> dict[str, SlurmJob]:
    """Return the jobs that squeue printed in `JOB_FORMAT`, by id."""
    jobs: dict[str, SlurmJob] = {}
    for number, task, user, partition, nodes, start, name in _rows(text, "squeue", 7, r"\d+\|"):
        # A job's owner chooses its name, and what follows a line break in the name can look like a row.
        with suppress(SlurmError):
            if names := expand_nodes(text_or_empty(nodes)):
                array_task = "" if task == number else task
                job = SlurmJob(number, names, _time(start), user, partition, name[:MAX_JOB_NAME_CHARACTERS], array_task)
                jobs.setdefault(number, job)
    return jobs


def read_comments(text: str) -> dict[str, str]:
    """Return the comments that sinfo printed in `COMMENT_FORMAT`, by node."""
    return {name: text_or_empty(comment) for name, comment in _rows(text, "sinfo", 2, r"[^\s|]+\|")}


def expand_nodes(text: str) -> tuple[str, ...]:
    """Return the names in a Slurm node list. Raise `SlurmError` if it is malformed."""
    try:
        return tuple(expand_hostlist(text))
    except ValueError as error:
        raise SlurmError(str(error)) from None


def text_or_empty(text: str) -> str:
    """Return the text stripped, or an empty string if it is one of Slurm's spellings of a missing value."""
    return "" if text.strip().lower() in _BLANKS else text.strip()


def comma_list(text: str) -> tuple[str, ...]:
    """Return the items of a comma-separated list."""
    return tuple(filter(None, map(str.strip, text_or_empty(text).split(","))))


def _rows(text: str, program: str, width: int, start: str) -> Iterator[list[str]]:
    """Yield the cells of each row. Other lines, such as a cluster's name or continued free text, are skipped."""
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("CLUSTER: ")]
    rows = [line.split("|", width - 1) for line in lines if re.match(start, line.lstrip())]
    rows = [row for row in rows if len(row) == width]
    if lines and not rows:
        raise SlurmError(f"{program} printed {quote(lines[0])}, which is not what was asked for")
    return ([cell.strip() for cell in row] for row in rows)


def _time(text: str) -> int | None:
    """Return a time in milliseconds since the epoch. It is local ISO text if a wrapper drops SLURM_TIME_FORMAT."""
    try:
        return from_epoch(int(text)) if text.isdecimal() else from_datetime(datetime.fromisoformat(text).astimezone())
    except (ValueError, OverflowError):
        return None
