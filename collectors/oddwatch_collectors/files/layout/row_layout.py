"""This module completes the layout of a table whose rows each belong to one node, once its key columns are known.

Every other column becomes a column of readings, of units or of labels, or is left unread.
"""

import re
from functools import partial

from oddwatch_collectors import column_names
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.numbers import is_missing
from oddwatch_collectors.files.cells.whitespace import clean
from oddwatch_collectors.files.layout.headings import split_unit
from oddwatch_collectors.files.layout.profile import COUNTER_HEADING, TableProfile
from oddwatch_collectors.files.layout.sensor_names import SensorNamer, part_word
from oddwatch_collectors.files.layout.table_layout import ONE_SERVER, TableLayout, ValueColumn, check_names

_GPU_SAMPLE_CELLS = 20


def row_layout(
    table: TableProfile, node: int | None, key: list[int], value: int | None, *, node_guessed: bool
) -> TableLayout:
    """Return the layout for these node, key and value columns. `node_guessed` says that no heading named the node."""
    key_names_sensor = value is not None and any(index in table.text_columns for index in key)
    unit_column = None if value is None else table.first_named(column_names.UNIT, table.text_columns)
    rest = [index for index in table.data_columns if index not in (node, unit_column, *key)]
    labels = {
        table.names[index]: index
        for index in rest
        if index != value and (index in table.text_columns or table.keys[index] in column_names.NUMERIC_LABELS)
    }
    numeric = [index for index in rest if index not in labels.values()]
    if key_names_sensor and value is not None:
        # Beside a value, other numbers are its status or its limits. Rows that have no value may have other fields.
        valueless = [row for row in table.rows if is_missing(row[value])]
        numeric = [i for i in numeric if i == value or 2 * _count_filled(valueless, i) > _count_filled(table.rows, i)]
    if not numeric:
        raise InputError(f"no column holds numbers; the header is {quote(', '.join(table.header), 200)}")

    entity = ONE_SERVER if node is None and table.has_times else None
    value_columns = []
    for index in numeric:
        sensor, unit = split_unit(table.names[index])
        value_columns.append(ValueColumn(index, entity, None if key_names_sensor and index == value else sensor, unit))
    check_names(value_columns)

    about_gpus = _is_about_gpus(table)
    node_heading = "" if node is None else table.keys[node]
    word = part_word(node_heading, about_gpus) if node is not None and node_guessed and table.holds_parts(node) else ""
    namer = None
    if key:
        rows = (("" if node is None else row[node], *(row[index] for index in key)) for row in table.rows)
        namer = SensorNamer([table.keys[index] for index in key], rows, about_gpus)
    return TableLayout(
        value_columns,
        _describe(table.header, node, key),
        node_column=node,
        name_node=without_port if node_heading == "instance" else partial(_prefix_number, word),
        key=key,
        namer=namer,
        unit_column=unit_column,
        label_columns=labels,
        unread=[table.header[index] for index in rest if index not in (*numeric, *labels.values())],
        anonymous=node_guessed and (node is None or bool(word or COUNTER_HEADING.search(node_heading))),
    )


def without_port(cell: str) -> str:
    """Return the host in a cell such as Prometheus's `node7:9100`."""
    return column_names.without_port(clean(cell))


def _prefix_number(word: str, cell: str) -> str:
    return word + cell if cell.isdecimal() else cell


def _count_filled(rows: list[list[str]], column: int) -> int:
    return sum(not is_missing(row[column]) for row in rows)


def _is_about_gpus(table: TableProfile) -> bool:
    cells = (cell for index in table.text_columns for cell in table.cells[index][:_GPU_SAMPLE_CELLS])
    return bool(re.search(r"gpu|dcgm|nvidia", " ".join([*table.keys, *cells]), re.IGNORECASE))


def _describe(header: list[str], node: int | None, key: list[int]) -> str:
    each = " and ".join(header[index] for index in (node, *key) if index is not None)
    whose = "one server's own log" if node is None else f"the node is {header[node]}"
    return f"a row for each {each}; {whose}" if key else f"a row for each {each or 'node'}"
