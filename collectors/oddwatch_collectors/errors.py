"""This module defines the error for bad input, and quotes outside text safely for its messages."""


class InputError(Exception):
    """`InputError` reports bad input or configuration. Its message names the cause and, if there is one, the fix."""


def quote(text: object, most: int = 60) -> str:
    """Return outside text in quotes, cut to `most` characters and with control characters escaped."""
    if isinstance(text, bytes):
        text = text[: 4 * most].decode(errors="replace")
    shown = str(text)
    return repr(shown if len(shown) <= most else shown[:most] + "…")
