"""An inventory: a table with a row for each node or node list, and a column for each label such as rack or chassis."""

import logging
from collections import Counter
from pathlib import Path

from oddwatch_collectors import column_names
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.discover import TableFilter, open_sheet
from oddwatch_collectors.files.sheets.base import clean
from oddwatch_collectors.hostlist import expand_names
from oddwatch_collectors.labels import folded, label_value

_BLANK = column_names.MISSING - {"none", "unknown"}
"""Those two say something, as in a column of accelerators."""
_NODES = (*column_names.NODE, "name", *column_names.FOR_NODE)
_NO_NODE = ("", "total", "grand total")


def read_inventory(path: Path) -> dict[str, dict[str, str]]:
    """Labels by node. Label names are in lower case, and values that differ only in case take the commonest."""

    def warn(message: str) -> None:
        """A row that is skipped would leave its node in the wrong group."""
        if ": skipped: " in message:
            raise InputError(message.replace(": skipped: ", ": ", 1))
        logging.getLogger("oddwatch.input").warning(message)

    wish = TableFilter(lambda sheet: not {*_NODES}.isdisjoint(map(column_names.key, sheet.header)), "lists no nodes")
    sheet = open_sheet(path, None, warn, wish=wish)
    keys = [column_names.key(heading) for heading in sheet.header]
    entity = next((keys.index(name) for name in _NODES if name in keys), None)
    if entity is None:
        raise InputError(f"{path}: no column is named node; the header is {quote(', '.join(sheet.header), 200)}")
    inventory: dict[str, dict[str, str]] = {}
    for line, cells in sheet.rows():
        listed, texts = clean(cells[entity]), (label_value(clean(cell)) for cell in cells)
        labels = {key: text for key, text in zip(keys, texts, strict=True) if key and text.lower() not in _BLANK}
        labels.pop(keys[entity], None)
        try:
            names = [] if listed.lower() in _NO_NODE else expand_names(listed)
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        for name in names:
            if _folded(inventory.setdefault(name, labels)) != _folded(labels):
                raise InputError(f"{path}, line {line}: {quote(name)} is listed twice, with different labels")
    if not inventory:
        raise InputError(f"{path} lists no node")
    counts = Counter(label for labels in inventory.values() for label in labels.items())
    usual = {(key, folded(text)): text for key, text in sorted(counts, key=lambda label: (counts[label], label))}
    return {name: {key: usual[key, text] for key, text in _folded(own).items()} for name, own in inventory.items()}


def _folded(labels: dict[str, str]) -> dict[str, str]:
    return {key: folded(text) for key, text in labels.items()}
