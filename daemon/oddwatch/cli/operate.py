"""The commands that work on alerts: against a running daemon, or on its notifiers."""

import getpass
import os
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote as url_quote
from urllib.parse import urlencode

import typer

from oddwatch.cli import file_arguments as flags
from oddwatch.cli.console import fail, warn
from oddwatch.cli.output import Format, write
from oddwatch_collectors.errors import InputError

app = typer.Typer()
silence = typer.Typer(no_args_is_help=True, help="Mute alerts for a time.")
app.add_typer(silence, name="silence")
actions = typer.Typer(no_args_is_help=True, help="What was done to Slurm's nodes.")
acceptances = typer.Typer(no_args_is_help=True, help="What was accepted as normal.")
app.add_typer(acceptances, name="acceptances")
app.add_typer(actions, name="actions")

Url = Annotated[str, typer.Option("--url", envvar="ODDWATCH_URL", help="The daemon's address.")]
TokenFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Or set ODDWATCH_TOKEN.", readable=False)]
AlertId = Annotated[str, typer.Argument(metavar="ID", help="From `oddwatch alerts`.")]
Comment = Annotated[str, typer.Option(metavar="TEXT")]
_LOCAL = "http://127.0.0.1:9750"


class _NoAnswer(InputError):
    """The daemon could not be reached, or has refused."""


def _call(url: str, token_file: Path | None, method: str, path: str, body: object = None, seconds: float = 30) -> Any:
    import httpx

    from oddwatch_collectors.files.containers.text import read_text

    token = (read_text(token_file) if token_file else os.environ.get("ODDWATCH_TOKEN", "")).strip()
    try:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        response = httpx.request(
            method, f"{url.rstrip('/')}/api/v1/{path}", json=body, headers=headers, timeout=seconds
        )
        reply = response.json() if response.content else None
    except httpx.ConnectError as error:
        raise _NoAnswer(f"cannot reach the daemon: {error}; is --url right?") from None
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        raise _NoAnswer(f"no answer from an Oddwatch daemon ({type(error).__name__}); is --url right?") from None
    if not response.is_success:
        raise _NoAnswer(
            reply["detail"] if isinstance(reply, dict) and "detail" in reply else f"HTTP {response.status_code}"
        )
    return reply


def _remark(comment: str) -> dict[str, str]:
    try:
        return {"created_by": getpass.getuser(), "comment": comment}
    except (KeyError, OSError):
        return {"comment": comment}


def _undo(url: str, token_file: Path | None, path: str, comment: str) -> None:
    _call(url, token_file, "DELETE", f"{path}?{urlencode(_remark(comment))}")


@app.command()
def alerts(format: Format = Format.table, url: Url = _LOCAL, token_file: TokenFile = None) -> None:
    """List a daemon's firing alerts."""
    firing = _call(url, token_file, "GET", "alerts")
    rows = [a | {"muted": "silenced" if a["silenced_by"] else a["acknowledged"] and "acknowledged"} for a in firing]
    for row in rows:
        row["jobs"] = [job["id"] + f" ({job['user']})" * bool(job["user"]) for job in row.get("jobs", [])[:3]]
    columns = ["id", "since", "severity", "kind", "stream", "muted", "summary"]
    # Scripts may read the CSV by position, so there the start comes last.
    columns = [*columns, "started"] if format is Format.csv else ["id", "started", *columns[2:]]
    if format is Format.table and any(row["jobs"] for row in rows):
        columns.insert(-1, "jobs")
    write(format, columns, firing if format is Format.jsonl else rows, "No alerts are firing.")


@app.command()
def ack(
    alert: AlertId,
    comment: Comment = "",
    undo: Annotated[bool, typer.Option("--undo", help="Take the acknowledgement back.")] = False,
    url: Url = _LOCAL,
    token_file: TokenFile = None,
) -> None:
    """Acknowledge an alert: nothing more is sent until it has a new fault, worsens or resolves."""
    path = f"alerts/{url_quote(alert, safe='')}/ack"
    if undo:
        _undo(url, token_file, path, comment)
    else:
        _call(url, token_file, "POST", path, _remark(comment))
    print("No longer acknowledged." if undo else "Acknowledged.")


@app.command()
def accept(alert: AlertId, comment: Comment = "", url: Url = _LOCAL, token_file: TokenFile = None) -> None:
    """Take an alert's change as the new normal, or its silent node as retired."""
    _call(url, token_file, "POST", f"alerts/{url_quote(alert, safe='')}/accept", _remark(comment))
    print("Accepted.")


@acceptances.command("list")
def list_acceptances(format: Format = Format.table, url: Url = _LOCAL, token_file: TokenFile = None) -> None:
    """List what has been accepted as normal, newest first."""
    found = _call(url, token_file, "GET", "acceptances")
    write(format, ["id", "time", "stream", "by", "comment", "summary"], found, "Nothing has been accepted.")


@acceptances.command("undo")
def undo_acceptance(
    acceptance: Annotated[str, typer.Argument(metavar="ID", help="From `oddwatch acceptances list`.")],
    comment: Comment = "",
    url: Url = _LOCAL,
    token_file: TokenFile = None,
) -> None:
    """Take an acceptance back. A fault that is still there fires anew."""
    _undo(url, token_file, f"acceptances/{url_quote(acceptance, safe='')}", comment)
    print("No longer accepted.")


@app.command()
def repaired(
    alert: AlertId,
    comment: Comment = "",
    undo: Annotated[bool, typer.Option("--undo", help="Take the mark back.")] = False,
    url: Url = _LOCAL,
    token_file: TokenFile = None,
) -> None:
    """Record that an incident was repaired. If it is firing it resolves, and fires anew if the fault is still there."""
    path = f"incidents/{url_quote(alert, safe='')}/repair"
    if undo:
        _undo(url, token_file, path, comment)
    else:
        _call(url, token_file, "POST", path, _remark(comment))
    print("No longer marked as repaired." if undo else "Marked as repaired.")


@app.command()
def health(
    node: Annotated[str, typer.Argument(metavar="NODE", help="In any case, with or without its domain.")],
    url: Url = _LOCAL,
    token_file: TokenFile = None,
) -> None:
    """Say in one line whether a node is healthy.

    The status is 0 if it is, 1 under a warning or critical alert, 2 for bad input, and 3 if that cannot be told.
    """
    from oddwatch_collectors.http_client import check_url

    if not (node.strip() and len(node) <= 200 and node.isprintable()):
        raise InputError("NODE: must be 1 to 200 printable characters")
    try:
        check_url(url)
    except ValueError as error:
        raise InputError(f"--url: {error}") from None
    try:
        # A prolog holds up its job for as long as this waits.
        reply = _call(url, token_file, "GET", f"health?node={url_quote(node.strip(), safe='')}", seconds=5)
    except _NoAnswer as error:
        reply = {"summary": str(error)}
    state = reply.get("state") if isinstance(reply, dict) else None
    summary = reply.get("summary") if isinstance(reply, dict) else None
    verdict, status = {"healthy": ("is healthy", 0), "ill": ("is ill", 1)}.get(str(state), ("cannot be judged", 3))
    print(" ".join(f"{node} {verdict}: {summary or 'no Oddwatch daemon answered'}".split()))
    raise typer.Exit(status)


@silence.command("add")
def add_silence(
    matchers: Annotated[
        list[str], typer.Argument(metavar="NAME=VALUE...", help="Such as node='n[01-16]' rack=3 kind!=limit.")
    ],
    duration: Annotated[str, typer.Option("--for", "--duration", metavar="DURATION")] = "2h",
    start: Annotated[str | None, typer.Option(metavar="TIME", help="[default: now]")] = None,
    comment: Comment = "",
    url: Url = _LOCAL,
    token_file: TokenFile = None,
) -> None:
    """Add a silence, and print its id."""
    from oddwatch.alerts.silences import Matcher

    try:
        parsed = [Matcher.parse(text).model_dump() for text in matchers]
    except ValueError as error:
        raise InputError(str(error)) from None
    body = {"matchers": parsed, "duration": duration, "starts_at": start} | _remark(comment)
    added = _call(url, token_file, "POST", "silences", body)
    for warning in added.get("warnings", []):
        warn(warning)
    print(added["id"])


@silence.command("list")
def list_silences(format: Format = Format.table, url: Url = _LOCAL, token_file: TokenFile = None) -> None:
    """List the silences in force or still to start."""
    found = _call(url, token_file, "GET", "silences")
    rows = [s | {"matchers": [f"{m['name']}{'!' * m['negate']}={m['value']}" for m in s["matchers"]]} for s in found]
    columns = ["id", "starts_at", "ends_at", "created_by", "matchers", "comment"]
    write(format, columns, found if format is Format.jsonl else rows, "No silences.")


@silence.command("remove")
def remove_silence(
    silence_id: Annotated[str, typer.Argument(metavar="ID")], url: Url = _LOCAL, token_file: TokenFile = None
) -> None:
    """End a silence now."""
    _undo(url, token_file, f"silences/{url_quote(silence_id, safe='')}", "")
    print("Removed.")


def _slurm_streams(url: str, token_file: Path | None, name: str | None) -> list[dict[str, Any]]:
    streams = [one for one in _call(url, token_file, "GET", "streams") if one["slurm"] and name in (None, one["name"])]
    if not streams:
        raise InputError(f"no stream{f' named {name}' if name else ''} has [stream.slurm] in the daemon's config")
    return streams


@actions.command("list")
def list_actions(
    stream: flags.StreamName = None, format: Format = Format.table, url: Url = _LOCAL, token_file: TokenFile = None
) -> None:
    """List the latest drains and comments, and those that were held back."""
    rows = [
        entry | {"stream": one["name"]}
        for one in _slurm_streams(url, token_file, stream)
        for entry in reversed(_call(url, token_file, "GET", f"streams/{one['name']}/actions"))
    ]
    write(format, ["time", "stream", "action", "outcome", "node", "alert", "by", "detail"], rows, "No actions.")


@actions.command("reset")
def reset_actions(
    stream: flags.StreamName = None, comment: Comment = "", url: Url = _LOCAL, token_file: TokenFile = None
) -> None:
    """Allow actions again, where a cap has stopped them."""
    halted = [one["name"] for one in _slurm_streams(url, token_file, stream) if one["slurm"]["halted"]]
    if len(halted) > 1:
        raise InputError(f"choose one with --stream: {', '.join(halted)}")
    for name in halted:
        _call(url, token_file, "POST", f"streams/{name}/actions/reset", _remark(comment))
    print(f"Actions on {halted[0]} are allowed again." if halted else "No cap has stopped any action.")


@app.command("test-alert")
def send_test_alert(
    config: flags.ConfigFile,
    notifier: Annotated[str | None, typer.Option(metavar="NAME", help="Only this one.")] = None,
) -> None:
    """Send a test alert through each notifier, whatever its route. The status is 1 if one fails."""
    import asyncio

    from oddwatch.config_file.loader import load_config
    from oddwatch.notify.selftest import send_test_alert

    settings = load_config(config)
    chosen = [one for one in settings.notifier if notifier in (None, one.title)]
    if not chosen:
        raise InputError(f"{config} has no notifier" + (f" named {notifier}" if notifier else ""))
    results = asyncio.run(send_test_alert(chosen, settings.stream[0].name, settings.server))
    for lane, error in results.items():
        if error:
            fail(f"{lane}: {error}")
        else:
            print(f"{lane}: sent")
    raise typer.Exit(int(any(results.values())))
