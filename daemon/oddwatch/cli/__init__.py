"""The `oddwatch` command. Each command imports what it needs when it runs, so `--help` is quick."""

import gc
import os
import sys
from typing import Annotated

import typer

from oddwatch.cli import agent, operate, publish, score, serve, tap
from oddwatch.cli.console import fail
from oddwatch_collectors.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    serve.demo,
    serve.run,
    serve.check,
    score.score,
    publish.publish,
    tap.tap,
    agent.agent,
    serve.backup,
    serve.restore,
):
    app.command()(command)
app.add_typer(operate.app)


def _version(asked: bool) -> None:
    if asked:
        from oddwatch import __version__

        print(f"oddwatch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Find the ill node in a cluster early, say why, and be otherwise quiet."""


def main() -> None:
    # The matrices are small, so a pool of BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # httpx would load a command of its own, with all that it needs, and does without if that fails.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    # Little here makes cycles, and at Python's usual threshold the search for them takes a tenth of a start.
    gc.set_threshold(50_000)
    try:
        app(prog_name="oddwatch")
    except InputError as error:
        fail(str(error))
        sys.exit(2)
