"""InfluxDB's annotated CSV."""

import csv
from collections.abc import Iterator
from itertools import zip_longest

from oddwatch_collectors.files.sheets.base import DelimitedSheet, Row, SheetView, clean

_FLUX_OWN = ("", "result", "table", "_start", "_stop")


def is_flux(header: list[str]) -> bool:
    return header[0] in ("group", "datatype", "default") or header[:3] == ["", "result", "table"]


class FluxSheet(SheetView):
    """InfluxDB's annotated CSV: blocks of rows, each under annotations and a header of its own."""

    how = "InfluxDB's annotated CSV"

    def __init__(self, sheet: DelimitedSheet) -> None:
        super().__init__(sheet)
        self._text = sheet.text
        names = {name: None for header, _, _ in self._blocks() for name in header}
        self.header = [name for name in names if name not in _FLUX_OWN]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        known, places = None, list[int]()
        for header, line, cells in self._blocks():
            if header is not known:
                known, places = header, [header.index(name) if name in header else -1 for name in self.header]
            cells += [""] * (len(header) + 1 - len(cells))
            yield line, [cells[place] for place in places]

    def _blocks(self) -> Iterator[tuple[list[str], int, list[str]]]:
        reader, header, defaults = csv.reader(self._text.lines(), delimiter=self.delimiter), None, list[str]()
        for cells in reader:
            if not clean("".join(cells)) or cells[0].startswith("#"):
                header, defaults = (
                    None if cells else header,
                    ["", *cells[1:]] if cells[:1] == ["#default"] else defaults,
                )
            elif header is None or cells[1:3] == ["result", "table"]:
                header = list(map(clean, cells))
            else:
                filled = [text or usual for text, usual in zip_longest(cells, defaults[: len(cells)], fillvalue="")]
                yield header, reader.line_num, filled
