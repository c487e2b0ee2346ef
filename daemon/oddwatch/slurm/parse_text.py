"""Read what sinfo and squeue print."""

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

_BLANKS = ("none", "(null)", "n/a", "unknown")
_STATE = re.compile(r"([a-z_]+(?:\+[a-z_]+)*)([*~#!%$@^+-]*)")
_WORDS = {
    "drained": ("idle", "drain"),
    "draining": ("allocated", "drain"),
    "failing": ("allocated", "fail"),
    "maint": ("maintenance",),
    "inval": ("invalid_reg",),
    "reboot": ("reboot_requested",),
    "power_up": ("powering_up",),
}
_SUFFIXES = {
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
    """A node has a row for each of its partitions."""
    nodes: dict[str, SlurmNode] = {}
    for names, partition, state, features, *_, reason in _rows(text, "sinfo", 8, r"[^\s|]+\|"):
        if not (match := _STATE.fullmatch(state.lower())):
            raise SlurmError(f"sinfo gave {quote(state)} as a state")
        flags = [flag for word in match[1].split("+") for flag in _WORDS.get(word, (word,))]
        flags += [_SUFFIXES[mark] for mark in match[2]]
        for name in hosts(names):
            partitions = (*(nodes[name].partitions if name in nodes else ()), *listed(partition.rstrip("*")))
            nodes[name] = SlurmNode(tuple(flags), said(reason), tuple(sorted({*partitions})), listed(features))
    if not nodes:
        raise SlurmError("sinfo lists no node")
    return nodes


def read_jobs(text: str) -> dict[str, SlurmJob]:
    jobs: dict[str, SlurmJob] = {}
    for number, task, user, partition, nodes, start, name in _rows(text, "squeue", 7, r"\d+\|"):
        # Its owner chooses a job's name, and a line break in that can look like a row.
        with suppress(SlurmError):
            if own := hosts(said(nodes)):
                job = SlurmJob(number, own, _time(start), user, partition, name[:200], task * (task != number))
                jobs.setdefault(number, job)
    return jobs


def read_comments(text: str) -> dict[str, str]:
    return {name: said(comment) for name, comment in _rows(text, "sinfo", 2, r"[^\s|]+\|")}


def hosts(text: str) -> tuple[str, ...]:
    try:
        return tuple(expand_hostlist(text))
    except ValueError as error:
        raise SlurmError(str(error)) from None


def said(text: str) -> str:
    return "" if text.strip().lower() in _BLANKS else text.strip()


def listed(text: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, said(text).split(","))))


def _rows(text: str, program: str, width: int, start: str) -> Iterator[list[str]]:
    """Lines that are no rows are a cluster's name, or the rest of some free text."""
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("CLUSTER: ")]
    rows = [line.split("|", width - 1) for line in lines if re.match(start, line.lstrip())]
    rows = [row for row in rows if len(row) == width]
    if lines and not rows:
        raise SlurmError(f"{program} printed {quote(lines[0])}, which is not what was asked for")
    return ([cell.strip() for cell in row] for row in rows)


def _time(text: str) -> int | None:
    """A wrapper may not pass the time format on, and the time is then local."""
    try:
        return from_epoch(int(text)) if text.isdecimal() else from_datetime(datetime.fromisoformat(text).astimezone())
    except (ValueError, OverflowError):
        return None
