"""This module reads a table of aircraft, which gives each flight the age of its aircraft."""

import logging
import re
from pathlib import Path

from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.whitespace import clean
from oddwatch_collectors.files.discover import TableFilter, open_sheet
from oddwatch_collectors.files.sheets.base import Sheet
from oddwatch_collectors.records.flight_columns import HEADINGS, find_roles, is_flight_header

_HEADINGS = {"tail": HEADINGS["tail"], "year": "year yearbuilt built yearmfr"}


def _lists_aircraft(sheet: Sheet) -> bool:
    return find_roles(sheet.header, _HEADINGS).keys() == _HEADINGS.keys() and not is_flight_header(sheet.header)


def read_aircraft(path: Path) -> dict[str, float]:
    """Return the year in which each tail number was built, where that is known, or raise `InputError`."""
    table_filter = TableFilter(_lists_aircraft, "lists no aircraft")
    sheet = open_sheet(path, None, logging.getLogger("oddwatch.input").warning, table_filter=table_filter)
    columns = find_roles(sheet.header, _HEADINGS)
    if columns.keys() != _HEADINGS.keys():
        raise InputError(f"{path}: expected the columns tailnum and year, not {quote(', '.join(sheet.header), 200)}")
    built = {}
    for _, cells in sheet.rows(quiet=True):
        if year := re.match(r"(19|20)\d\d", clean(cells[columns["year"]])):
            built[clean(cells[columns["tail"]]).upper()] = float(year[0])
    if not built:
        raise InputError(f"{path}: no row has a year")
    return built
