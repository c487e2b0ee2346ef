"""`oddwatch health` asks a running daemon whether one node is healthy, for job prologs and scripts."""

from typing import Annotated
from urllib.parse import quote as url_quote

import typer

from oddwatch.cli.api_client import LOCAL_URL, DaemonError, TokenFile, Url, call_api
from oddwatch_collectors.errors import InputError

_TIMEOUT_S = 5
"""A prolog holds up its job for as long as this command waits, so the timeout is short."""
_MAX_NAME_CHARACTERS = 200


def health(
    node: Annotated[str, typer.Argument(metavar="NODE", help="The name may be in any case, with or without a domain.")],
    url: Url = LOCAL_URL,
    token_file: TokenFile = None,
) -> None:
    """Say in one line whether a node is healthy.

    The status is 0 if it is, 1 under a warning or critical alert, 2 for bad input, and 3 if the daemon cannot tell.
    """
    from oddwatch_collectors.http_client import check_url

    if not (node.strip() and len(node) <= _MAX_NAME_CHARACTERS and node.isprintable()):
        raise InputError(f"NODE: must be 1 to {_MAX_NAME_CHARACTERS} printable characters")
    try:
        check_url(url)
    except ValueError as error:
        raise InputError(f"--url: {error}") from None
    try:
        reply = call_api(url, token_file, "GET", f"health?node={url_quote(node.strip(), safe='')}", seconds=_TIMEOUT_S)
    except DaemonError as error:
        reply = {"summary": str(error)}
    state = reply.get("state") if isinstance(reply, dict) else None
    summary = reply.get("summary") if isinstance(reply, dict) else None
    verdict, status = {"healthy": ("is healthy", 0), "ill": ("is ill", 1)}.get(str(state), ("cannot be judged", 3))
    print(" ".join(f"{node} {verdict}: {summary or 'no Oddwatch daemon answered'}".split()))
    raise typer.Exit(status)
