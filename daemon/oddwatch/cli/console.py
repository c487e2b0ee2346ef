"""Notes, warnings, errors and progress, all on standard error."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn


def note(message: str) -> None:
    print("".join(c if c.isprintable() else " " for c in message), file=sys.stderr)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def fail(message: str) -> None:
    for line in message.splitlines():
        print(f"error: {line}", file=sys.stderr)


def leave() -> NoReturn:
    """Exit at once: not waiting for threads stuck on a dead peer, nor for Python to take Numba apart."""
    logging.shutdown()
    sys.stdout.flush()
    os._exit(0)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Gives a function that says how far the work is: in place on a terminal, otherwise every ten seconds."""
    from rich.console import Console
    from rich.text import Text

    if sys.stderr.isatty() and not sys.stdout.isatty():
        with Console(stderr=True).status("") as status:
            yield lambda text: status.update(Text(text))
        return
    last = time.monotonic()

    def tell(text: str) -> None:
        nonlocal last
        if time.monotonic() - last > (2 if sys.stderr.isatty() else 10):
            last = time.monotonic()
            print(text, file=sys.stderr)

    yield tell
