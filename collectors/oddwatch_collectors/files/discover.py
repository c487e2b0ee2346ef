"""Find the tables among a user's files, and open each as a sheet of text cells, whatever its type."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from oddwatch_collectors import column_names
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.cells.dates import is_date, is_timestamp
from oddwatch_collectors.files.containers.member import Scratch
from oddwatch_collectors.files.containers.paths import files_in
from oddwatch_collectors.files.containers.text import Text, open_bytes
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.sheets.base import DelimitedSheet, Sheet
from oddwatch_collectors.files.sheets.jsonl import JsonSheet
from oddwatch_collectors.files.sheets.parquet import ParquetSheet

Warn = Callable[[str], None]

_MAX_NAMED = 20
_PROSE = re.compile(r"(read_?me|licen[sc]e|changelog)\b.*|.*\.(md|rst)", re.IGNORECASE)


class TableFilter(NamedTuple):
    """Where some tables of an archive or folder meet it, the others are skipped for their `lack`."""

    met_by: Callable[[Sheet], bool]
    lack: str


def dated(options: FileOptions) -> TableFilter:
    """Tells readings from the inventory or legend that lies beside them."""
    names = {*column_names.TIME, column_names.key(options.time_column or "time")}

    def has_times(sheet: Sheet) -> bool:
        if not names.isdisjoint(map(column_names.key, sheet.header)):
            return True
        rows = [cells for _, cells in islice(sheet.rows(quiet=True), 20)]
        return 2 * sum(any(is_date(cell) or is_timestamp(cell.strip()) for cell in row) for row in rows) > len(rows)

    return TableFilter(has_times, "has no times")


def find_tables(
    paths: Iterable[Path], options: FileOptions, warn: Warn, wishes: Sequence[TableFilter] | None = None
) -> list[Path]:
    """The tables in files, archives, workbooks, folders, globs and pipes. Whatever else is there is warned of.

    Given its own result, it unpacks nothing again.
    """
    scratch, tables = Scratch(), []
    for path in paths:
        skipped: list[str] = []
        files = files_in(path, scratch, options.max_unpacked, skipped.append)
        if len(files) > 1:
            files = _choose(files, options.encoding, [dated(options)] if wishes is None else wishes, skipped.append)
        said = skipped[:_MAX_NAMED] + [f"{len(skipped) - _MAX_NAMED:,} more in {path}"] * (len(skipped) > _MAX_NAMED)
        if not files:
            raise InputError("\n".join([f"found no table in {'standard input' if str(path) == '-' else path}", *said]))
        for sentence in said:
            warn(f"skipped: {sentence}")
        tables += files
    return tables


def _choose(files: list[Path], encoding: str | None, wishes: Sequence[TableFilter], skip: Warn) -> list[Path]:
    met: dict[int, list[bool]] = {}
    for number, file in enumerate(files):
        try:
            if _PROSE.fullmatch(file.name):
                raise InputError(f"{file} is a document")
            sheet = _open(file, encoding, lambda _: None, header_only=True)
            met[number] = [wish.met_by(sheet) for wish in wishes]
            if next(sheet.rows(quiet=True), None) is None:
                del met[number]
                raise InputError(f"{file} has a header but no rows")
        except InputError as error:
            skip(str(error))
    best = max(met.values(), default=[])
    for number, own in met.items():
        if own != best:
            skip(f"{files[number]} {next(w.lack for w, a, b in zip(wishes, own, best, strict=True) if a != b)}")
    return [files[number] for number, own in met.items() if own == best]


def open_sheet(
    path: Path,
    encoding: str | None,
    warn: Warn,
    *,
    header_only: bool = False,
    wish: TableFilter | None = None,
) -> Sheet:
    """The one table at this path, which may be packed. `wish` picks it from among several."""
    table, *others = find_tables([path], FileOptions(encoding=encoding), warn, [wish] if wish else [])
    if others:
        raise InputError(f"{path} holds {len(others) + 1} tables; name one, such as {table} or {others[0]}")
    return _open(table, encoding, warn, header_only=header_only)


def _open(path: Path, encoding: str | None, warn: Warn, *, header_only: bool) -> Sheet:
    """By content, since a pipe has no name to go by."""
    with open_bytes(path) as stream:
        if stream.read(4) == b"PAR1":
            return ParquetSheet(path, warn)
    first = ["".join(line[:100].split()) for line in islice(Text(path, encoding, lambda _: None).lines(), 5)]
    if re.match(r"<(\?xml|!doctype|!--|html|head|body|table|div|p>|h\d)", "".join(first), re.IGNORECASE):
        raise InputError(f"{path} is HTML or XML, not a table")
    # A comment or a title may come first. It is then skipped with a warning, like any line that is not JSON.
    if "".join(first).startswith(('{"', '[{"')) or any(line.startswith('{"') for line in first):
        return JsonSheet(path, encoding, warn, 100 if header_only else None)
    return DelimitedSheet(path, encoding, warn)
