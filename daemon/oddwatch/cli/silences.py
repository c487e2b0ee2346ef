"""These commands add, list and end the silences of a running daemon."""

from typing import Annotated, Any
from urllib.parse import quote as url_quote

import typer

from oddwatch.cli.api_client import LOCAL_URL, Comment, TokenFile, Url, call_api, delete, signed_comment
from oddwatch.cli.console import warn
from oddwatch.cli.output import Format, FormatOption, write
from oddwatch_collectors.errors import InputError

silence = typer.Typer(no_args_is_help=True, help="Mute alerts for a time.")


@silence.command("add")
def add_silence(
    matchers: Annotated[
        list[str], typer.Argument(metavar="NAME=VALUE...", help="For example: node='n[01-16]' rack=3 kind!=limit.")
    ],
    duration: Annotated[
        str, typer.Option("--for", "--duration", metavar="DURATION", help="The silence lasts this long.")
    ] = "2h",
    start: Annotated[str | None, typer.Option(metavar="TIME", help="Start the silence then.  [default: now]")] = None,
    comment: Comment = "",
    url: Url = LOCAL_URL,
    token_file: TokenFile = None,
) -> None:
    """Add a silence, and print its id."""
    from oddwatch.alerts.silences import Matcher

    try:
        parsed = [Matcher.parse(text).model_dump() for text in matchers]
    except ValueError as error:
        raise InputError(str(error)) from None
    body = {"matchers": parsed, "duration": duration, "starts_at": start} | signed_comment(comment)
    added = call_api(url, token_file, "POST", "silences", body)
    for warning in added.get("warnings", []):
        warn(warning)
    print(added["id"])


@silence.command("list")
def list_silences(format: FormatOption = Format.table, url: Url = LOCAL_URL, token_file: TokenFile = None) -> None:
    """List the silences in force or still to start."""
    found = call_api(url, token_file, "GET", "silences")
    rows = [one | {"matchers": [_matcher_text(matcher) for matcher in one["matchers"]]} for one in found]
    columns = ["id", "starts_at", "ends_at", "created_by", "matchers", "comment"]
    write(format, columns, found if format is Format.jsonl else rows, "No silences.")


def _matcher_text(matcher: dict[str, Any]) -> str:
    operator = "!=" if matcher["negate"] else "="
    return f"{matcher['name']}{operator}{matcher['value']}"


@silence.command("remove")
def remove_silence(
    silence_id: Annotated[str, typer.Argument(metavar="ID")], url: Url = LOCAL_URL, token_file: TokenFile = None
) -> None:
    """End a silence now."""
    delete(url, token_file, f"silences/{url_quote(silence_id, safe='')}", "")
    print("Removed.")
