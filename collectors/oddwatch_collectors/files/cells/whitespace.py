"""This module strips the spaces and invisible characters that editors and spreadsheets leave around a cell."""

_INVISIBLE = " \t\xa0\ufeff\u200b\x1a"
"""These are the space, tab, no-break space, byte-order mark, zero-width space, and the end-of-file mark of DOS."""


def clean(cell: str) -> str:
    """Return the cell without spaces or invisible characters at either end."""
    return cell.strip(_INVISIBLE)
