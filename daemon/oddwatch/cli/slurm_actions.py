"""These commands list what a running daemon has done to Slurm's nodes, and allow actions again after a cap."""

from pathlib import Path
from typing import Any

import typer

from oddwatch.cli import file_arguments as flags
from oddwatch.cli.api_client import LOCAL_URL, Comment, TokenFile, Url, call_api, signed_comment
from oddwatch.cli.output import Format, FormatOption, write
from oddwatch_collectors.errors import InputError

actions = typer.Typer(no_args_is_help=True, help="List the actions on Slurm's nodes, or allow them again.")


def _slurm_streams(url: str, token_file: Path | None, name: str | None) -> list[dict[str, Any]]:
    streams = [
        one for one in call_api(url, token_file, "GET", "streams") if one["slurm"] and name in (None, one["name"])
    ]
    if not streams:
        raise InputError(f"no stream{f' named {name}' if name else ''} has [stream.slurm] in the daemon's config")
    return streams


@actions.command("list")
def list_actions(
    stream: flags.StreamName = None,
    format: FormatOption = Format.table,
    url: Url = LOCAL_URL,
    token_file: TokenFile = None,
) -> None:
    """List the latest drains and comments, and those that were held back."""
    rows = [
        entry | {"stream": one["name"]}
        for one in _slurm_streams(url, token_file, stream)
        for entry in reversed(call_api(url, token_file, "GET", f"streams/{one['name']}/actions"))
    ]
    write(format, ["time", "stream", "action", "outcome", "node", "alert", "by", "detail"], rows, "No actions.")


@actions.command("reset")
def reset_actions(
    stream: flags.StreamName = None, comment: Comment = "", url: Url = LOCAL_URL, token_file: TokenFile = None
) -> None:
    """Allow actions again, where a cap has stopped them."""
    halted = [one["name"] for one in _slurm_streams(url, token_file, stream) if one["slurm"]["halted"]]
    if len(halted) > 1:
        raise InputError(f"choose one with --stream: {', '.join(halted)}")
    for name in halted:
        call_api(url, token_file, "POST", f"streams/{name}/actions/reset", signed_comment(comment))
    print(f"Actions on {halted[0]} are allowed again." if halted else "No cap has stopped any action.")
