"""This module reads the annotated CSV that InfluxDB's Flux queries export as one plain table."""

from collections.abc import Iterator
from itertools import zip_longest

from oddwatch_collectors.files.cells.whitespace import clean
from oddwatch_collectors.files.sheets.base import Row, SheetView
from oddwatch_collectors.files.sheets.csv import CsvFile, split_rows

_BOOKKEEPING_COLUMNS = ("", "result", "table", "_start", "_stop")


def is_flux(header: list[str]) -> bool:
    """Return whether the line that was taken for a CSV file's header is an annotation or a header of Flux."""
    return header[0] in ("group", "datatype", "default") or header[:3] == ["", "result", "table"]


class FluxSheet(SheetView):
    """`FluxSheet` joins the blocks of an annotated CSV file, each of which has its own annotations and header."""

    description = "InfluxDB's annotated CSV"

    def __init__(self, sheet: CsvFile) -> None:
        super().__init__(sheet)
        self._text = sheet.text
        names = {name: None for header, _, _ in self._data_rows() for name in header}
        self.header = [name for name in names if name not in _BOOKKEEPING_COLUMNS]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        current_header = None
        indexes: list[int] = []
        for header, line, cells in self._data_rows():
            if header is not current_header:
                current_header = header
                indexes = [header.index(name) if name in header else -1 for name in self.header]
            # A column that the block lacks has the index -1, and so reads the extra empty cell at the end.
            cells += [""] * (len(header) + 1 - len(cells))
            yield line, [cells[index] for index in indexes]

    def _data_rows(self) -> Iterator[tuple[list[str], int, list[str]]]:
        """Yield each row of data as its block's header, its line number, and its cells with defaults filled in."""
        reader = split_rows(self._text.lines(), self.delimiter, skip_spaces=False)
        header = None
        defaults: list[str] = []
        for cells in reader:
            if not cells:
                continue
            if not clean("".join(cells)) or cells[0].startswith("#"):
                header = None
                if cells[0] == "#default":
                    defaults = ["", *cells[1:]]
            elif header is None or cells[1:3] == ["result", "table"]:
                header = list(map(clean, cells))
            else:
                pairs = zip_longest(cells, defaults[: len(cells)], fillvalue="")
                yield header, reader.line_num, [text or default for text, default in pairs]
