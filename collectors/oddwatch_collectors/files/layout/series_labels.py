"""Series that are named by their labels, in a heading or in a cell."""

import re
from collections.abc import Iterator

from oddwatch_collectors.files.sheets.base import Row, Sheet, SheetView

_LABEL = re.compile(r"""([\w.-]+)\s*[=:]\s*(?:"((?:[^"\\]|\\.)*)"|((?:[^,}\\]|\\.)*))""")
_SERIES = re.compile(r"([^{}]*)\{(.*[=:].*)\}\s*|()((?:[\w.-]+=(?:[^,=\\]|\\.)*,?)+)")


def labels_of(text: str) -> dict[str, str]:
    """Of `temp{host="n1"}`, `temp {host: n1}` or `host=n1,name=temp`."""
    if not (match := ("=" in text or "{" in text) and len(text) < 4096 and _SERIES.fullmatch(text.strip())):
        return {}
    found = {name: re.sub(r"\\(.)", r"\1", a or b.strip()) for name, a, b in _LABEL.findall(match[2] or match[4])}
    return ({"__name__": match[1].strip()} if match[1] and found else {}) | found


class SeriesColumns(SheetView):
    how = "a column for each series"

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet)
        series = {index: labels for index, heading in enumerate(sheet.header) if (labels := labels_of(heading))}
        names = list({name: None for labels in series.values() for name in labels})
        self._shared = [index for index in range(len(sheet.header)) if index not in series]
        self._series = {index: [labels.get(name, "") for name in names] for index, labels in series.items()}
        self.header = [*(sheet.header[index] for index in self._shared), *names, "value"]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        for line, cells in self.sheet.rows(quiet=quiet):
            shared = [cells[index] for index in self._shared]
            yield from ((line, [*shared, *labels, cells[i]]) for i, labels in self._series.items() if cells[i])


class TagCells(SheetView):
    how = "labels packed into one cell"

    def __init__(self, sheet: Sheet, tagged: list[int], labels: dict[str, dict[str, str]]) -> None:
        """`labels` has those of each cell."""
        super().__init__(sheet)
        self._kept = [index for index in range(len(sheet.header)) if index not in tagged]
        self._tagged, self._labels = tagged, labels
        self._names = list({name: None for labels in self._labels.values() for name in labels})
        # InfluxDB 1 heads the measurement `name`, which is also a common tag.
        own = [sheet.header[index] for index in self._kept]
        self.header = [*("measurement" if name == "name" else name for name in own), *self._names]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        for line, cells in self.sheet.rows(quiet=quiet):
            labels = {name: text for index in self._tagged for name, text in self._labels[cells[index]].items()}
            yield line, [*(cells[index] for index in self._kept), *(labels.get(name, "") for name in self._names)]
