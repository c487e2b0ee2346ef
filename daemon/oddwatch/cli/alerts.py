"""These commands list a running daemon's alerts, and acknowledge, accept or repair them."""

from typing import Annotated, Any
from urllib.parse import quote as url_quote

import typer

from oddwatch.cli.api_client import LOCAL_URL, AlertId, Comment, TokenFile, Url, call_api, delete, signed_comment
from oddwatch.cli.output import Format, FormatOption, write

_MAX_JOBS = 3
"""A row of the table names at most this many jobs."""

app = typer.Typer()
acceptances = typer.Typer(no_args_is_help=True, help="List or undo what was accepted as normal.")


@app.command()
def alerts(format: FormatOption = Format.table, url: Url = LOCAL_URL, token_file: TokenFile = None) -> None:
    """List a daemon's firing alerts."""
    firing = call_api(url, token_file, "GET", "alerts")
    rows = [
        alert | {"muted": _muted(alert), "jobs": [_job_label(job) for job in alert.get("jobs", [])[:_MAX_JOBS]]}
        for alert in firing
    ]
    columns = ["id", "since", "severity", "kind", "stream", "muted", "summary"]
    # Scripts may read the CSV by position, so there the start comes last.
    columns = [*columns, "started"] if format is Format.csv else ["id", "started", *columns[2:]]
    if format is Format.table and any(row["jobs"] for row in rows):
        columns.insert(-1, "jobs")
    write(format, columns, firing if format is Format.jsonl else rows, "No alerts are firing.")


def _muted(alert: dict[str, Any]) -> str | None:
    if alert["silenced_by"]:
        return "silenced"
    return "acknowledged" if alert["acknowledged"] else None


def _job_label(job: dict[str, Any]) -> str:
    return f"{job['id']} ({job['user']})" if job["user"] else str(job["id"])


@app.command()
def ack(
    alert: AlertId,
    comment: Comment = "",
    undo: Annotated[bool, typer.Option("--undo", help="Take the acknowledgement back.")] = False,
    url: Url = LOCAL_URL,
    token_file: TokenFile = None,
) -> None:
    """Acknowledge an alert: nothing more is sent until it has a new fault, worsens or resolves."""
    path = f"alerts/{url_quote(alert, safe='')}/ack"
    if undo:
        delete(url, token_file, path, comment)
    else:
        call_api(url, token_file, "POST", path, signed_comment(comment))
    print("No longer acknowledged." if undo else "Acknowledged.")


@app.command()
def accept(alert: AlertId, comment: Comment = "", url: Url = LOCAL_URL, token_file: TokenFile = None) -> None:
    """Accept an alert's change as the new baseline, or its silent node as retired."""
    call_api(url, token_file, "POST", f"alerts/{url_quote(alert, safe='')}/accept", signed_comment(comment))
    print("Accepted.")


@acceptances.command("list")
def list_acceptances(format: FormatOption = Format.table, url: Url = LOCAL_URL, token_file: TokenFile = None) -> None:
    """List what has been accepted as normal, newest first."""
    found = call_api(url, token_file, "GET", "acceptances")
    write(format, ["id", "time", "stream", "by", "comment", "summary"], found, "Nothing has been accepted.")


@acceptances.command("undo")
def undo_acceptance(
    acceptance: Annotated[str, typer.Argument(metavar="ID", help="`acceptances list` gives the ids.")],
    comment: Comment = "",
    url: Url = LOCAL_URL,
    token_file: TokenFile = None,
) -> None:
    """Take an acceptance back. A fault that is still there fires anew."""
    delete(url, token_file, f"acceptances/{url_quote(acceptance, safe='')}", comment)
    print("No longer accepted.")


@app.command()
def repaired(
    alert: AlertId,
    comment: Comment = "",
    undo: Annotated[bool, typer.Option("--undo", help="Take the mark back.")] = False,
    url: Url = LOCAL_URL,
    token_file: TokenFile = None,
) -> None:
    """Record that an incident was repaired. If it is firing it resolves, and fires anew if the fault is still there."""
    path = f"incidents/{url_quote(alert, safe='')}/repair"
    if undo:
        delete(url, token_file, path, comment)
    else:
        call_api(url, token_file, "POST", path, signed_comment(comment))
    print("No longer marked as repaired." if undo else "Marked as repaired.")
