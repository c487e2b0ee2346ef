"""This module samples rows from all over a table, since its first rows may not show what tells its rows apart."""

from collections.abc import Callable, Iterable
from itertools import zip_longest
from operator import itemgetter

_ROWS_PER_SERIES = 16
_MAX_ROWS = 100_000


def sample_series(
    rows: Iterable[list[str]], columns: list[int], time_text: Callable[[list[str]], str]
) -> list[list[str]]:
    """Return, for each distinct combination of cells in these columns, the rows whose times sort first as text.

    Series that run side by side then share times in the sample, in whatever order the file has them.
    """
    kept: dict[object, list[tuple[str, list[str]]]] = {}
    cutoffs: dict[object, str] = {}
    series_of = itemgetter(*columns)
    size = 0
    for row in rows:
        series = series_of(row)
        time = time_text(row)
        if series in cutoffs:
            if time >= cutoffs[series]:
                continue
        elif size >= _MAX_ROWS and series not in kept:
            continue
        series_rows = kept.setdefault(series, [])
        series_rows.append((time, row))
        if len(series_rows) > _ROWS_PER_SERIES or (size >= _MAX_ROWS and len(series_rows) > 2):
            series_rows.sort(key=itemgetter(0))
            series_rows.pop()
            cutoffs[series] = series_rows[-1][0]
        else:
            size += 1
    # The series are interleaved, so that the first rows of the sample cover as many series as possible.
    return [pair[1] for turn in zip_longest(*kept.values()) for pair in turn if pair]
